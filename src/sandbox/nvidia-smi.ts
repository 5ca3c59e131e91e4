/** A simulated nvidia-smi. It prints the lines of the real tool that say what a GPU can hold, and takes our options alone. */
import { errorCode } from '../common/errors';
import type { TypeModel } from './models';
import type { SimulatedNvidia } from './nvidia';
import { mixedPlacements } from './nvidia-rules';

export type Reply = readonly [status: number, text: string];

/** A GPU and its number among all of them. */
export interface Numbered {
  readonly index: number;
  readonly gpu: SimulatedNvidia;
}

const REFUSALS: Readonly<Record<string, Reply>> = {
  EINVAL: [2, 'Invalid Argument'],
  ENOTSUP: [0, 'Not Supported'],
  EAGAIN: [0, 'the mode is in pending state'],
  ENOENT: [6, 'Not Found'],
  EBUSY: [19, 'In use by another client'],
  ENOSPC: [23, 'Insufficient Resources'],
  EEXIST: [23, 'Insufficient Resources'],
  EIO: [255, 'Unknown Error'],
};

function attempt(doing: string, change: () => void): Reply {
  try {
    change();
    return [0, 'All done.\n'];
  } catch (error) {
    const [status, why] = REFUSALS[errorCode(error) ?? ''] ?? [];
    if (status === undefined) throw error;
    return [status, `Unable to ${doing}: ${why}\n`];
  }
}

function item(depth: number, key: string, value: string | number): string {
  return `${(' '.repeat(4 * depth) + key).padEnd(42)}: ${value}\n`;
}

function heading({ address }: SimulatedNvidia): string {
  return `GPU 0000${address.toUpperCase()}\n`;
}

function describeGpu(gpu: SimulatedNvidia, branch: number): string {
  const { model, state } = gpu;
  const mode = (on: boolean, applies: boolean): string => (applies ? (on ? 'Enabled' : 'Disabled') : 'N/A');
  return [
    heading(gpu),
    item(1, 'Product Name', model.product),
    '    MIG Mode\n',
    item(2, 'Current', mode(state.mig, model.profiles.length > 0)),
    item(2, 'Pending', mode(state.migAfterReset, model.profiles.length > 0)),
    '    GPU Virtualization Mode\n',
    branch < 550 ? '' : item(2, 'vGPU Heterogeneous Mode', mode(state.mixed, !state.mig)),
    '\n',
  ].join('');
}

function describeType({ model }: SimulatedNvidia, type: TypeModel, branch: number): string {
  const { number, name, gigabytes, most, backing } = type;
  const placements = branch < 580 ? 'Supported Placement IDs' : 'Heterogeneous Placement IDs';
  return [
    item(1, 'vGPU Type ID', `0x${number.toString(16)}`),
    item(2, 'Name', name),
    item(2, 'GPU Instance Profile ID', backing?.profile ?? 'N/A'),
    item(2, 'Max Instances', most),
    item(2, 'Max Instances Per VM', 1),
    branch < 580 ? '' : item(2, 'Max Instances Per GI', backing?.sharers ?? 'N/A'),
    item(2, 'FB Memory', `${gigabytes * 1024} MiB`),
    branch < 550 ? '' : item(2, 'Placement Size', backing ? 'N/A' : gigabytes),
    branch < 550 ? '' : item(2, placements, backing ? 'N/A' : mixedPlacements(model, type).join(' ')),
  ].join('');
}

function table(title: string, rows: readonly string[]): Reply {
  return rows.length === 0 ? [6, `No ${title} found: Not Found\n`] : [0, `| ${title}: |\n${rows.join('')}`];
}

function listMig(verb: string, { index, gpu: { model, state } }: Numbered): string[] {
  if (verb === '-lgipp') {
    return model.profiles.map(
      ({ id, starts, size }) => `GPU  ${index} Profile ID ${id} Placements: {${starts.join()}}:${size}\n`,
    );
  }
  if (verb === '-lgip') {
    return model.profiles.map(
      ({ id, name, starts }) => `|   ${index}  MIG ${name}  ${id}  0/${starts.length}  4.75  No |\n`,
    );
  }
  return state.instances.flatMap(({ id, profile, start, compute }) => {
    const { name, size } = model.profiles.find((each) => each.id === profile) ?? {};
    if (verb === '-lgi') return `|   ${index}  MIG ${name}  ${profile}  ${id}  ${start}:${size}  |\n`;
    return compute ? `|   ${index}  ${id}  MIG ${name}  0  0  0:1  |\n` : [];
  });
}

function mig(args: readonly string[], chosen: readonly Numbered[], branch: number): Reply {
  const [verb = '', tuples = ''] = args;
  const worksWhileOff = verb.startsWith('-lgip') && branch > 535;
  const gpus = chosen.filter(({ gpu }) => gpu.state.mig || (worksWhileOff && gpu.model.profiles.length > 0));
  if (gpus.length === 0) return [branch < 550 ? 6 : 0, 'No MIG-enabled devices found.\n'];
  if (verb.startsWith('-l')) {
    const rows = gpus.flatMap((each) => listMig(verb, each));
    if (verb === '-lgipp') return [0, rows.join('')];
    return table(
      verb === '-lgi' ? 'GPU instances' : verb === '-lci' ? 'compute instances' : 'GPU instance profiles',
      rows,
    );
  }
  const ids = args[args.indexOf('-gi') + 1]?.split(',') ?? [];
  return attempt(verb === '-cgi' ? 'create a GPU instance' : 'change a GPU instance', () => {
    for (const { gpu } of gpus) {
      for (const each of verb === '-cgi' ? tuples.split(',') : ids) {
        const [number = 0, start = 0] = each.split(':').map(Number);
        if (verb === '-cgi') gpu.createInstance(number, start, args.includes('-C'));
        else gpu.changeInstance(number, verb === '-dgi' ? undefined : verb === '-cci');
      }
    }
  });
}

/** `all` are the GPUs that NVIDIA's driver has, in their order. */
export function nvidiaSmi(args: readonly string[], all: readonly Numbered[], branch: number): Reply {
  const named = args.includes('-i') ? args[args.indexOf('-i') + 1]?.split(',') : undefined;
  const chosen = all.filter(({ gpu }) => named?.includes(gpu.address) ?? true);
  const gpus = chosen.map(({ gpu }) => gpu);
  const [command, option, value] = args;
  if (chosen.length === 0) return [6, 'No devices were found\n'];
  if (command === 'mig') return mig(args.slice(1), chosen, branch);
  if (command === '-mig') return attempt('set MIG Mode', () => gpus.forEach((gpu) => gpu.setMig(option === '1')));
  if (command === '-q') {
    const head = item(0, 'Driver Version', `${branch}.0`) + item(0, 'Attached GPUs', all.length);
    return [0, head + gpus.map((gpu) => describeGpu(gpu, branch)).join('')];
  }
  if (option === '-s') {
    const typesOf = (gpu: SimulatedNvidia): string =>
      gpu.model.types.map((type) => describeType(gpu, type, branch)).join('');
    return [0, gpus.map((gpu) => `${heading(gpu)}${typesOf(gpu)}\n`).join('')];
  }
  if (option !== '-shm' || branch < 550) return [2, `Option "${option}" is not recognized.\n`];
  return attempt('set vGPU heterogeneous mode', () => gpus.forEach((gpu) => gpu.setMixed(value === '1')));
}
