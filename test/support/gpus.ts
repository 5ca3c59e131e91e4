import { cpSync, existsSync, readdirSync, readFileSync, readlinkSync, symlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { L40S, treeOf } from './host';

/** The L40S's functions, and the A10's. */
export const functionOf = (gpu, index) => `${gpu.slice(0, 8)}0${(index + 4) >> 3}.${(index + 4) & 7}`;
export const [F0, F1, F2, F3] = [0, 1, 2, 3].map((index) => functionOf(L40S, index));

export const gpuFile = (address) => `etc/mdevctl/gpus.d/${address}.json`;

/** One more L40S. */
export function addGpu(host, address) {
  const directory = `sys/devices/simulated/${address}`;
  cpSync(host.path(`sys/devices/simulated/${L40S}`), host.path(directory), { recursive: true, verbatimSymlinks: true });
  symlinkSync(`../../../devices/simulated/${address}`, host.path(`sys/bus/pci/devices/${address}`));
}

/** What runs, as `TYPE PARAMS` by id. It reads sysfs itself, and so does not depend on the program. */
export function vgpusOf(host) {
  const text = (path) => (existsSync(path) ? readFileSync(path, 'utf8').trim() : '');
  const found = {};
  for (const id of readdirSync(host.path('sys/bus/pci/devices'))) {
    const directory = host.path(`sys/bus/pci/devices/${id}/nvidia`);
    const number = Number(text(`${directory}/current_vgpu_type`));
    if (number) found[id] = `nvidia-${number} ${text(`${directory}/vgpu_params`)}`.trim();
  }
  for (const id of host.running()) {
    const directory = host.path(`sys/bus/mdev/devices/${id}`);
    found[id] = `${basename(readlinkSync(`${directory}/mdev_type`))} ${text(`${directory}/nvidia/vgpu_params`)}`.trim();
  }
  return found;
}

/** The vGPUs, their parameters and every stored file. */
export const gpuState = (host) => ({ vgpus: vgpusOf(host), files: treeOf(host.path('etc')) });

export const statusOf = async (host, words = '') => JSON.parse(await host.ok(`status --dumpjson ${words}`));

/** The simulated driver's own account of a GPU: its mode, its instances, and where each vGPU sits. */
export function driverState(host, gpu = L40S) {
  const directory = `sys/devices/simulated/${gpu}`;
  const { mixed, mig, migAfterReset, instances } = JSON.parse(host.read(`${directory}/.state`));
  const seats = readdirSync(host.path(`${directory}/.ledger`))
    .map((entry) => entry.split('@'))
    .map(([id, , , seat]) => [
      id,
      mig ? instances.find((instance) => instance.id === Number(seat)).start : Number(seat),
    ]);
  return {
    mode: `${mig ? 'mig' : mixed ? 'mixed' : 'one-size'}${mig === migAfterReset ? '' : ', pending'}`,
    instances: instances.map(({ profile, start, compute }) => `${profile}:${start}${compute ? '' : ' bare'}`).sort(),
    seats: Object.fromEntries(seats),
  };
}

export const listedGpu = async (host, gpu = L40S) => JSON.parse(await host.ok(`gpu list -p ${gpu} --dumpjson`))[0];

/** The calls of a simulated tool that a command makes. */
export async function callsOf(host, tool, words) {
  const { status, stderr } = await host.run(words, { env: { MDEVCTL_LOG: 'debug' } });
  if (status !== 0) throw new Error(`mdevctl ${words} ended with ${status}`);
  return stderr.match(new RegExp(`simulating ${tool}.*`, 'g')) ?? [];
}
