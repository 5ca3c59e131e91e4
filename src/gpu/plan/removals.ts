/** Layouts that take vGPUs away. */
import type { VfioId } from '../../common/names';
import type { ObservedGpu, PresentVgpu } from '../model';
import { ifKnown } from '../unknown';
import { type Layout, leftAlone, listedVgpus, presentLayout, storedMode, withStopped } from './layout';

/** `gpu clear`. MIG stays on unless `disable`. Where a vGPU is spared, the mode that it needs is too. */
export function clearedLayout(
  gpu: ObservedGpu,
  disable: boolean,
  isSpared: (vgpu: PresentVgpu) => boolean = () => false,
): Layout {
  const spared = listedVgpus(gpu).filter(isSpared);
  const mode = ifKnown(gpu.mode) ?? storedMode(gpu);
  const leavesMode = (mode === 'mixed' || (mode === 'mig' && disable)) && !spared.some(({ running }) => running);
  return {
    functions: disable ? 0 : undefined,
    mode: leavesMode ? 'one-size' : mode,
    vgpus: spared.map(leftAlone),
    instances: [],
    restart: true,
    prune: true,
    file: 'remove',
    isStopped: false,
  };
}

/** `gpu release`. Without an id, only the GPU instances that an earlier release has left go. */
export function layoutWithout(gpu: ObservedGpu, id: VfioId | undefined, undefine: boolean): Layout {
  // Only under MIG does a removal depend on the mode, and so on the vendor's tool.
  const mode = ifKnown(gpu.mode) ?? (storedMode(gpu) === 'mig' ? 'mig' : undefined);
  const layout: Layout = { ...presentLayout(gpu), mode, dropsLeftovers: true };
  if (!undefine) return withStopped(layout, id ? [id] : []);
  return { ...layout, vgpus: layout.vgpus.filter((vgpu) => vgpu.id !== id), file: gpu.file?.settings ?? 'keep' };
}
