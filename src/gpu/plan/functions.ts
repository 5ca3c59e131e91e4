/** The part of a plan that is about a GPU's functions. */
import { describeSettings } from '../../common/settings';
import { counted } from '../../common/text';
import { isBoundAs } from '../../common/vgpu';
import { type Gpu, hasNoVfsEnabled, hasTypes, type PresentVgpu } from '../model';
import { type GpuChange, onGpu } from './changes';
import { isPlaced, type Layout, storedSettings } from './layout';
import { type Problem, underClaims, underHolders } from './problems';
import type { SettingsPlan } from './settings';

export interface FunctionPlan {
  /** It makes functions appear, and so comes before all that needs them. */
  readonly first?: GpuChange;
  /** It changes the functions that there are. */
  readonly later?: GpuChange;
  readonly refusals: readonly Problem[];
}

function needsUnreadyFunction(gpu: Gpu, { vgpus }: Layout): boolean {
  const isWaiting = (parent: string): boolean =>
    gpu.vfs.bindings.some(({ address, driver }) => address === parent && driver === gpu.kernelDriver);
  return gpu.ready.length === 0 || vgpus.some((vgpu) => vgpu.runs && (!isPlaced(vgpu) || isWaiting(vgpu.parent)));
}

function planBinding(gpu: Gpu, { bind }: Layout): FunctionPlan {
  // libvirt's managed='yes' takes a function from the host for as long as its VM runs.
  const isOnLoan = (heldBy: PresentVgpu['heldBy']): boolean =>
    heldBy !== null && bind === 'host' && storedSettings(gpu)?.bind === bind;
  const others = gpu.vfs.bindings
    .filter((each) => bind !== undefined && !isBoundAs(each, bind))
    .map(({ address: id }) => ({ id, heldBy: gpu.vgpus.find((vgpu) => vgpu.id === id)?.heldBy ?? null }))
    .filter(({ heldBy }) => !isOnLoan(heldBy));
  if (bind === undefined || (others.length === 0 && !gpu.vfs.isBindingUnfinished)) return { refusals: [] };
  const refusals = underHolders(
    `bind the functions of ${gpu.address} to ${bind === 'host' ? "the host's driver" : bind}`,
    others,
  );
  return { later: refusals.length > 0 ? undefined : { action: 'bind', ...onGpu(gpu, bind), bind }, refusals };
}

export function planFunctions(gpu: Gpu, layout: Layout, { ofVfs: settings, recyclesVfs }: SettingsPlan): FunctionPlan {
  const { division, vfs, address } = gpu;
  const { length } = vfs.enabled;
  const count = layout.functions ?? (recyclesVfs ? length : undefined);
  if (count === undefined || !division || division.functions === 'none' || count + length === 0) {
    return { refusals: [] };
  }
  if (gpu.isLeftOnPfStub) return { first: { action: 'rebind', ...onGpu(gpu, 'from pci-pf-stub') }, refusals: [] };
  // A driver that enables all or none does so whatever number is stored.
  const wanted = division.functions === 'all' && count > 0 ? vfs.total : count;
  const remark = [counted(wanted, 'function'), describeSettings(settings)].filter(Boolean).join(', ');
  if (hasNoVfsEnabled(gpu)) {
    return { first: { action: 'enable', ...onGpu(gpu, remark), count: wanted, settings }, refusals: [] };
  }
  if (count === 0 || (division.functions === 'any' && (count !== length || recyclesVfs))) {
    const doing = `change the number of functions of ${address}`;
    const refusals = hasTypes(gpu)
      ? []
      : [...underHolders(doing, gpu.vgpus), ...(count > 0 ? underClaims(doing, gpu.vgpus) : [])];
    const later: GpuChange =
      count === 0 ? { action: 'disable', ...onGpu(gpu) } : { action: 'resize', ...onGpu(gpu, remark), count, settings };
    return { later: refusals.length > 0 ? undefined : later, refusals };
  }
  if (vfs.awaited > 0 && needsUnreadyFunction(gpu, layout)) {
    return { first: { action: 'wait', ...onGpu(gpu, 'for the driver to take up its functions') }, refusals: [] };
  }
  return planBinding(gpu, layout);
}
