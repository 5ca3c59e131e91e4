/** What a sandbox is really like, from the simulator's own files and the stored ones. It asks the program nothing. */
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { driverState, gpuFile, vgpusOf } from '../../support/gpus';

const textAt = (path) => (existsSync(path) ? readFileSync(path, 'utf8').trim() : undefined);
const namesAt = (path) => (existsSync(path) ? readdirSync(path).sort() : []);
const linkAt = (path) => (existsSync(path) ? basename(readlinkSync(path)) : null);

const SCHEDULERS = { 1: 'best-effort', 2: 'equal-share', 3: 'fixed-share' };

/** Each card has a bus to itself. */
const isOn = (gpu, address) => address.slice(0, 7) === gpu.slice(0, 7);

/** The stored vGPUs that have a type, by id. */
function storedOn(host, gpu, file) {
  const functions = (file?.vgpus ?? [])
    .filter(({ type }) => type)
    .map(({ function: id, type, params = '' }) => [id, { parent: id, type, params, start: 'auto' }]);
  const parents = namesAt(host.path('etc/mdevctl.d')).filter((parent) => isOn(gpu, parent));
  const definitions = parents.flatMap((parent) =>
    namesAt(host.path(`etc/mdevctl.d/${parent}`)).map((id) => {
      const { mdev_type: type, start, attrs = [] } = host.stored(id, parent);
      return [id, { parent, type, params: attrs[0]?.['nvidia/vgpu_params'] ?? '', start }];
    }),
  );
  return Object.fromEntries([...functions, ...definitions]);
}

function nvidiaState(host, gpu, everywhere) {
  const { mode, instances, seats } = driverState(host, gpu);
  const running = Object.entries(seats).map(([id, placement]) => {
    const [type, params = ''] = everywhere[id].split(' ');
    return [id, { type, params, placement }];
  });
  const [now, pending] = mode.split(', ');
  const { policy = 1, sliceNs } = JSON.parse(host.read(`sys/devices/simulated/${gpu}/.state`)).scheduler ?? {};
  const settings = { scheduler: SCHEDULERS[policy], time_slice_ms: sliceNs && sliceNs / 1e6 };
  return { settings, mode: now, isPending: pending !== undefined, instances, running: Object.fromEntries(running) };
}

/** Each setting of xe's, with a value for each enabled function. */
function xeSettings(directory, functions) {
  const each = (file, read) =>
    Array.from({ length: functions }, (_, index) =>
      read(textAt(`${directory}/sriov_admin/vf${index + 1}/profile/${file}`)),
    );
  return {
    scheduler: each('sched_priority', (text) => (text.includes('[low]') ? 'best-effort' : 'fixed-share')),
    time_slice_ms: each('exec_quantum_ms', Number),
    preempt_timeout_ms: each('preempt_timeout_us', (text) => text / 1000),
    memory: each('vram_quota', (text) => `${text / 2 ** 30}G`),
  };
}

/** The owners of each id, by the records under /run. */
function claimsOn(host, gpu) {
  const records = namesAt(host.path('run/mdevctl-claims')).map((id) => [
    id,
    JSON.parse(host.read(`run/mdevctl-claims/${id}`)),
  ]);
  return Object.fromEntries(
    records
      .filter(([, claim]) => claim.gpu === gpu)
      .map(([id, { claimants }]) => [id, claimants.map(({ name }) => name)]),
  );
}

function sriovState(directory, functions) {
  const addresses = Array.from({ length: functions }, (_, index) => linkAt(`${directory}/virtfn${index}`));
  return {
    running: {},
    settings: existsSync(`${directory}/sriov_admin`) ? xeSettings(directory, functions) : {},
    autoprobe: textAt(`${directory}/sriov_drivers_autoprobe`),
    drivers: Object.fromEntries(addresses.map((address) => [address, linkAt(`${directory}/../${address}/driver`)])),
  };
}

/** The state of each of `gpus`, by its address. */
export function truthOf(host, gpus) {
  const everywhere = vgpusOf(host);
  const stateOf = ({ address, model }) => {
    const directory = host.path(`sys/devices/simulated/${address}`);
    const file = JSON.parse(textAt(host.path(gpuFile(address))) ?? 'null');
    const functions = Number(textAt(`${directory}/sriov_numvfs`) ?? 0);
    return {
      ...{ file, functions, driver: linkAt(`${directory}/driver`), stored: storedOn(host, address, file) },
      ...{ isStopped: host.exists(`run/mdevctl-stopped/${address}`), claims: claimsOn(host, address) },
      ...(model.nvidia ? nvidiaState(host, address, everywhere) : sriovState(directory, functions)),
    };
  };
  return Object.fromEntries(gpus.map((gpu) => [gpu.address, stateOf(gpu)]));
}

export function autoVgpus({ stored }) {
  return Object.entries(stored).filter(([, { start }]) => start === 'auto');
}

/** How a GPU differs from what is stored for it, in words. */
export function departures(state) {
  const { file, mode, functions, running, instances = [], drivers = {} } = state;
  const found = autoVgpus(state).flatMap(([id, { type, params }]) =>
    running[id]?.type === type && running[id].params === params ? [] : `${id} does not run as stored`,
  );
  if (!file) return found;
  if (mode && mode !== (file.mig ? 'mig' : file.mixed ? 'mixed' : 'one-size')) found.push(`the mode is ${mode}`);
  if (functions !== file.functions) found.push(`${functions} functions are enabled`);
  for (const [key, stored] of Object.entries(file.settings ?? {})) {
    const [values, wanted] = [[state.settings[key]].flat(), [stored].flat()];
    if (values.some((value, index) => value !== wanted[index % wanted.length])) found.push(`${key} is ${values}`);
  }
  for (const [id] of mode === 'mig' ? autoVgpus(state) : []) {
    if (instances.some((each) => each.endsWith(`:${running[id]?.placement} bare`))) found.push(`${id} cannot compute`);
  }
  for (const [address, driver] of file.bind ? Object.entries(drivers) : []) {
    const binding = driver && (driver.endsWith('vfio-pci') ? 'vfio-pci' : 'host');
    if (binding !== file.bind) found.push(`${address} is on ${driver}`);
  }
  return found;
}
