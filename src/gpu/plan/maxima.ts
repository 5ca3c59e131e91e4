/** Turns the count `max` into a number. */
import { Failure } from '../../common/errors';
import { type Gpu, offerOf, type VgpuType } from '../model';
import { isUnknown } from '../unknown';
import type { Layout } from './layout';
import type { ResolvedCount } from './request';
import { arrange, mostThatFit } from './room';

export function unknownMaximum({ address, mode }: Gpu, name: string): Failure {
  const why = isUnknown(mode) ? `: ${mode.unknown}` : '';
  return new Failure(`nothing says how many of ${name} ${address} takes${why}`, 'Give a number in place of "max".');
}

/** Undefined where nothing says how many of a type a GPU takes. */
function limitOf(gpu: Gpu, type: VgpuType): number | undefined {
  const promised = offerOf(gpu, type.id)?.available ?? (gpu.division?.functions === 'none' ? 0 : undefined);
  const running = gpu.vgpus.filter((vgpu) => vgpu.running && vgpu.type === type.id).length;
  return type.maxInstances ?? (promised === undefined ? undefined : promised + running);
}

/** `uncounted` are the types of which the driver will say how many fit only once other vGPUs have gone. */
export function resolveMaxima(
  gpu: Gpu,
  counts: readonly ResolvedCount[],
  layoutWith: (numbers: readonly number[]) => Layout,
): { numbers: number[]; uncounted: string[] } {
  const numbers = counts.map(({ count }) => (count === 'max' ? 0 : count));
  const uncounted: string[] = [];
  for (const [index, { type, count, text }] of counts.entries()) {
    if (count !== 'max') continue;
    const limit = limitOf(gpu, type);
    if (limit === undefined) throw unknownMaximum(gpu, type.name ?? type.id);
    const withCount = (number: number): Layout => layoutWith(numbers.with(index, number));
    const kept = new Set(withCount(0).vgpus.map(({ from }) => from));
    const removed = gpu.vgpus.filter((vgpu) => !kept.has(vgpu));
    if (type.maxInstances === undefined && removed.some((vgpu) => vgpu.running && vgpu.type !== type.id)) {
      numbers[index] = Math.max(limit, gpu.vgpus.filter((vgpu) => vgpu.type === type.id).length, 1);
      uncounted.push(text);
      continue;
    }
    // If none fits, asking for one gets the reason. Only a GPU that is simply full, and loses nothing, does without.
    const isSimplyFull = (): boolean => removed.length === 0 && arrange(gpu, withCount(1)).misfit?.advice === undefined;
    numbers[index] = mostThatFit(gpu, limit, withCount) || (isSimplyFull() ? 0 : 1);
  }
  return { numbers, uncounted };
}
