/** What `gpu set` is asked for, and the checks of it that need no functions. */
import { Failure } from '../../common/errors';
import { counted } from '../../common/text';
import { lacksFunctions } from './functions';
import type { Gpu, Tuner } from './kind';
import { otherModel, type PresentGpu, requireReadableFiles } from './lookup';

export interface TypeCount {
  /** The type as it was typed. */
  readonly text: string;
  readonly count: number;
}

export interface Wish {
  readonly counts: readonly TypeCount[];
  readonly functions: number | undefined;
  readonly mixed: boolean;
  readonly params: string | undefined;
  readonly prune: boolean;
}

export function totalOf(counts: readonly TypeCount[]): number {
  return counts.reduce((total, { count }) => total + count, 0);
}

export function functionCountFor({ kind, totalFunctions }: Gpu, wish: Wish): number {
  return kind.functions ? (wish.functions ?? totalFunctions) : 0;
}

export function requireTuner(gpu: Gpu, feature: string): Tuner {
  const tuner = gpu.kind.tuner?.(gpu);
  if (!tuner) throw new Failure(`${gpu.address} has no ${feature}`, "That is a feature of NVIDIA's GPUs.");
  return tuner;
}

function checkFunctions({ address, kind, totalFunctions }: Gpu, { functions, counts }: Wish): void {
  if (!kind.functions) {
    if (functions !== undefined) throw new Failure(`${address} is divided without functions`, 'Leave --functions out.');
    return;
  }
  const most = `${address} has ${counted(totalFunctions, 'function')}`;
  if (functions !== undefined && functions !== totalFunctions && !kind.functions.adjustable) {
    throw new Failure(`${most}, and enables all or none`, 'Leave --functions out, and give TYPE=COUNT.');
  }
  const needed = Math.max(functions ?? 0, totalOf(counts));
  if (needed > totalFunctions) {
    throw new Failure(`${most}, so ${needed} is over its limit`, `Ask for ${totalFunctions} at most.`);
  }
}

export function checkWish(state: PresentGpu, wish: Wish): void {
  const { address, gpu } = state;
  requireReadableFiles(state);
  const mismatch = otherModel(state);
  if (mismatch) throw mismatch;
  if (wish.counts.length > 0 && !gpu.kind.carver) {
    throw new Failure(
      `${address} has no types: each of its functions is a vGPU`,
      `Run \`mdevctl gpu set -p ${address} --functions N\`.`,
    );
  }
  checkFunctions(gpu, wish);
  if (lacksFunctions(gpu)) gpu.kind.functions?.checkDriver(gpu);
  if (wish.mixed) requireTuner(gpu, 'mixed-size mode');
  if (wish.params !== undefined) requireTuner(gpu, 'parameters');
}
