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
