/** A vGPU's parameters are `key=value` pairs between commas. One of them may pin it to a placement. */
import { groupBy } from '../../common/group';
import type { TypeId } from '../../common/names';
import type { Gpu } from '../model';
import { type Layout, leftAlone, paramsOf, takesRoom, type WantedVgpu } from './layout';
import { conflict, type Problem } from './problems';

function isPin({ features }: Gpu, pair: string): boolean {
  return pair.split('=')[0]?.trim() === features.placementParam;
}

export function pinnedPlacement(gpu: Gpu, params: string): number | undefined {
  const value = params
    .split(',')
    .findLast((pair) => isPin(gpu, pair))
    ?.split('=')[1];
  return /^\s*\d+\s*$/.test(value ?? '') ? Number(value) : undefined;
}

/** Without --params, a new vGPU takes those that all stored ones of its type have. A pin belongs to one vGPU alone. */
export function sharedParams(gpu: Gpu, id: TypeId | undefined): string {
  const unpinned = (params: string): string =>
    params
      .split(',')
      .filter((pair) => !isPin(gpu, pair))
      .join()
      .trim();
  const [shared = '', ...differing] = new Set(
    gpu.vgpus.flatMap(({ type, start, params = '' }) => (type === id && start ? unpinned(params) : [])),
  );
  return differing.length === 0 ? shared : '';
}

/** A VM whose placement is taken does not boot, so no vGPU is given a pin that another has. */
export function doublePins(gpu: Gpu, { vgpus }: Layout): Problem[] {
  const byPin = groupBy(vgpus.filter(takesRoom), (vgpu) => pinnedPlacement(gpu, paramsOf(vgpu)));
  const isNew = (vgpu: WantedVgpu): boolean => !vgpu.from || paramsOf(vgpu) !== paramsOf(leftAlone(vgpu.from));
  return [...byPin]
    .filter(([pin, pinned]) => pin !== undefined && pinned.length > 1 && pinned.some(isNew))
    .map(([pin, { length }]) =>
      conflict(
        `${length} vGPUs of ${gpu.address} would have ${gpu.features.placementParam}=${pin}, and that placement takes one`,
        'Leave that parameter out here, and give it to one vGPU with `mdevctl gpu modify`.',
      ),
    );
}
