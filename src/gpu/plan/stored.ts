/** Whether a GPU is as stored, and what it would take. `gpu start`, `wait`, `doctor` and `gpu list` all ask here. */
import { type Gpu, hasNoVfsEnabled, hasTypes, type InventoryVgpu, type ObservedGpu } from '../model';
import { changesIn, type Plan, problemsOf, refusedPlan } from './changes';
import { asStored, isOtherModel, type Layout, leftAlone, listedVgpus, presentLayout, storedMode } from './layout';
import { plan } from './plan';
import { mismatchedFile, refused, unreadableFiles } from './problems';

/** Auto definitions count too, whoever wrote them. */
export function isStored({ file, vgpus }: { file: Gpu['file']; vgpus: readonly InventoryVgpu[] }): boolean {
  return file !== null || vgpus.some(({ start }) => start === 'auto');
}

function storedLayout(gpu: ObservedGpu): Layout {
  const settings = gpu.file?.settings;
  const needsVfs =
    hasNoVfsEnabled(gpu) && gpu.vgpus.some(({ start, parent }) => start === 'auto' && parent !== gpu.address);
  return {
    ...presentLayout(gpu),
    functions: settings?.functions || (needsVfs ? gpu.vfs.total : undefined),
    mode: storedMode(gpu),
    bind: settings?.bind,
    settings: settings?.tuning,
    // VFs without types that are idle lose nothing by it, and a wrong number of them is mended in the same way.
    restart: !hasTypes(gpu),
    // Without a file, a running device's parameters are its callout's business.
    vgpus: listedVgpus(gpu).map((vgpu) =>
      settings || !vgpu.running || vgpu.isUnfinished ? asStored(vgpu) : leftAlone(vgpu),
    ),
  };
}

/** It never removes anything, and does what it can beside what it refuses. */
export function planRestore(gpu: ObservedGpu): Plan {
  const faults = [...unreadableFiles(gpu), ...mismatchedFile(gpu)];
  if (gpu.file?.fault || isOtherModel(gpu)) return refusedPlan(gpu, presentLayout(gpu), faults);
  if (!gpu.division && gpu.obstacles.length === 0) {
    const absence = refused(
      'obstacle',
      `there is no GPU at ${gpu.address}`,
      '`mdevctl doctor` looks for why.',
      'unknown-device',
    );
    return refusedPlan(gpu, presentLayout(gpu), [...faults, absence]);
  }
  // The number is what makes a plan ask for a working driver, also of a GPU that has no functions.
  const layout = storedLayout(gpu);
  const planned = plan(gpu, {
    ...layout,
    functions: layout.functions ?? (gpu.file ? gpu.vfs.enabled.length : undefined),
  });
  return { ...planned, problems: [...faults, ...planned.problems] };
}

/** Undefined if nothing is stored, or if all that can be seen is as stored and something cannot be seen. */
export function isAsStored(gpu: ObservedGpu): boolean | undefined {
  if (!isStored(gpu)) return undefined;
  const planned = planRestore(gpu);
  if (problemsOf(planned, 'refused').length > 0 || changesIn(planned).length > 0) return false;
  return planned.problems.length > 0 ? undefined : true;
}
