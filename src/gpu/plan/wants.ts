/** What a VM, or `gpu take`, wants of the GPUs, and what it gets. */
import type { StartMode } from '../../common/device';
import type { PciAddress, Uuid, VfioId } from '../../common/names';
import { type Vgpu, vgpuKey } from '../../common/vgpu';
import type { Gpu, PresentVgpu } from '../model';
import { layoutForAdding } from './additions';
import type { Booking } from './bookings';
import { type Layout, storedSettings, type WantedVgpu, withStopped } from './layout';

/** A new vGPU of a type. */
export interface Asked {
  /** As it was typed. Where functions have no types, it is the GPU's PCI ids. */
  readonly type: string;
  readonly params?: string | undefined;
  /** Takes the GPU with the largest free share, and not one that runs this size already. */
  readonly spread?: boolean | undefined;
  /** Preferred, and not required. */
  readonly numaNodes?: readonly number[] | undefined;
  /** Only this GPU. */
  readonly gpu?: PciAddress | undefined;
  /** The id that it should have. That also says whether it must be a mediated device or a function. */
  readonly id?: VfioId | undefined;
  /** It fails rather than have another id, as libvirt lets no hook change a domain at a cold start. */
  readonly isIdFixed?: boolean | undefined;
}

/** A stored vGPU that is to run. A UUID may be defined under several parents, and gets whichever has room. */
export interface Named {
  readonly storedId: VfioId;
}

export type Want = Asked | Named;

/** The vGPU that one want gets. */
export interface Placement extends Vgpu {
  readonly gpu: PciAddress;
  /** How it is stored, if it is one that was named, or a function without a type. */
  readonly start: StartMode | undefined;
  readonly isNamed: boolean;
}

export interface Circumstances {
  readonly newUuid: () => Uuid;
  /** Whether the vGPUs will have an owner. Functions without types are handed out only to one. */
  readonly isClaimed: boolean;
  /** How other VMs' configurations name a function: as their `own`, or only as where they start by `default`. */
  readonly namedAs?: ((id: VfioId) => 'own' | 'default' | undefined) | undefined;
  /** For a default that no GPU has room for if all VMs run. The least overbooked GPU and VF then come first. */
  readonly bookingsOn?: ((gpu: Gpu) => readonly Booking[]) | undefined;
}

/** The vGPUs, in the order of the wants, and the stale claims whose room they take. */
export interface Choice {
  readonly placements: readonly Placement[];
  readonly reclaimed: readonly VfioId[];
}

/** What a choice asks of one GPU. A stored vGPU that is named brings up the VFs that it needs. */
export function layoutOf(gpu: Gpu, { placements, reclaimed }: Choice, isClaimed: boolean): Layout {
  const own = placements.filter((placement) => placement.gpu === gpu.address);
  const base = withStopped(layoutForAdding(gpu), reclaimed);
  // A driver may show that it has renumbered a type only once the VFs are enabled, which is after the choice.
  const isNamed = (from: PresentVgpu): boolean =>
    own.some(
      (each) =>
        each.isNamed && [from.type, from.storedType].some((type) => vgpuKey(each) === vgpuKey({ ...from, type })),
    );
  const started = (vgpu: WantedVgpu): WantedVgpu =>
    vgpu.from && isNamed(vgpu.from)
      ? { ...vgpu, params: vgpu.from.params ?? '', runs: true, isClaimed: isClaimed && vgpu.start === 'manual' }
      : vgpu;
  const added = own
    .filter((each) => !each.isNamed && each.type !== undefined)
    .map(({ id, parent, type, name, params }): WantedVgpu => ({
      id,
      parent,
      type,
      name,
      params,
      start: undefined,
      runs: true,
      isClaimed,
    }));
  const { functions = gpu.vfs.total, bind } = storedSettings(gpu) ?? {};
  const needsVfs = own.some((each) => each.isNamed && each.parent !== gpu.address);
  return { ...base, ...(needsVfs && { functions, bind }), vgpus: [...base.vgpus.map(started), ...added] };
}
