/** What the parts of the simulated nvidia-smi share. */
import { errorCode } from '../common/errors';
import type { SimulatedNvidia } from './nvidia';

export type Reply = readonly [status: number, text: string];

/** The host as the tool sees it. */
export interface ToolView {
  readonly branch: number;
  /** Undefined unless NVIDIA's driver has a GPU at this address. */
  readonly gpuAt: (address: string) => SimulatedNvidia | undefined;
  /** In the order of their indexes. It looks at every card, so only what needs an index calls it. */
  readonly all: () => readonly SimulatedNvidia[];
  /** How many of its vGPUs a VM has. */
  readonly countActive: (gpu: SimulatedNvidia) => number;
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

export function busId({ address }: SimulatedNvidia): string {
  return `0000${address.toUpperCase()}`;
}

export function item(depth: number, key: string, value: string | number): string {
  return `${(' '.repeat(4 * depth) + key).padEnd(42)}: ${value}\n`;
}

export function valueOf(args: readonly string[], option: string): string | undefined {
  return args.includes(option) ? args[args.indexOf(option) + 1] : undefined;
}

/** Goes through the GPUs in order, and stops at the first whose status is not 0. Nothing is undone. */
export function inTurn(gpus: readonly SimulatedNvidia[], answer: (gpu: SimulatedNvidia) => Reply): Reply {
  let printed = '';
  for (const gpu of gpus) {
    const [status, text] = answer(gpu);
    printed += text;
    if (status !== 0) return [status, printed];
  }
  return [0, printed];
}

/** Puts the driver's refusal into the tool's words. Some refusals have the status 0. */
export function attempt(doing: string, gpu: SimulatedNvidia, change: () => void): Reply {
  try {
    change();
    return [0, ''];
  } catch (error) {
    const [status, why] = REFUSALS[errorCode(error) ?? ''] ?? [];
    if (status === undefined) throw error;
    return [status, `Unable to ${doing} for GPU ${busId(gpu)}: ${why}\n`];
  }
}
