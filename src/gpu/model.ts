/** What is known of a GPU, as plain data. Wherever a value is undefined, it is unknown or does not apply. */
import type { StartMode } from '../common/device';
import type { PciAddress, TypeId } from '../common/names';
import type { NamedType } from '../common/type-names';
import type { Vgpu } from '../common/vgpu';
import type { GpuFile } from '../config/gpu-store';
import type { ReadableFile, UnreadableFile } from '../config/stored-file';

export type Mode = 'one-size' | 'mixed' | 'mig';

/** Where something can sit on a card: in gigabytes for a vGPU in mixed mode, and in slices for a MIG instance. */
export interface Placements {
  readonly size: number;
  readonly starts: readonly number[];
}

/** An entry of a GPU's catalogue. */
export interface VgpuType extends NamedType {
  readonly mib?: number | undefined;
  /** How many of its size an empty GPU takes. */
  readonly maxInstances?: number | undefined;
  /** The id of the profile that backs it, under MIG. 0 is an id like any other. */
  readonly profile?: number | undefined;
  readonly perInstance?: number | undefined;
  /** In mixed mode, where the catalogue lists them. */
  readonly placements?: Placements | undefined;
}

/** A kind of MIG instance. */
export interface Profile extends Placements {
  readonly id: number;
  /** Such as 2g.10gb. */
  readonly name: string;
  readonly maxInstances?: number | undefined;
}

/** A MIG instance, present or planned. */
export interface Instance {
  readonly profile: number;
  readonly name: string;
  readonly start: number;
  readonly size: number;
}

export interface PresentInstance extends Instance {
  readonly id: number;
  /** Whether it has the compute instance that a VM needs. */
  readonly hasCompute: boolean | undefined;
}

/** A vGPU, or any mediated device, that is stored, running or both. Its `params` are those that are stored. */
export interface KnownVgpu extends Vgpu {
  /** Undefined if it is not stored. */
  readonly start: StartMode | undefined;
  readonly running: boolean;
  /** Its definition, if it has one. */
  readonly file?: ReadableFile | undefined;
  /** Who has the lease on it. */
  readonly owner?: string | undefined;
}

export interface ObservedVgpu extends KnownVgpu {
  readonly currentParams?: string | undefined;
  /** A start that was killed has left it without its parameters. */
  readonly isUnfinished?: boolean | undefined;
  /** Names the VM or container that has it open. */
  readonly heldBy?: string | undefined;
  /** The VMs whose configurations name it. */
  readonly namedBy?: readonly string[] | undefined;
  /** Where it starts in mixed mode, or where its instance does under MIG. */
  readonly placement?: number | undefined;
}

/** How a GPU is divided. The planner goes by this, and never by a vendor or an interface. */
export interface Division {
  /** As `gpu list` shows it. NVIDIA's is null until there are functions. */
  readonly interface: string | null;
  /** How many of its functions can be enabled. */
  readonly functions: 'none' | 'all' | 'any';
  /** What a vGPU is. A `function` has no type, and a `typed-function` has one. */
  readonly vgpus: 'mdev' | 'typed-function' | 'function' | 'unknown';
}

export interface Functions {
  readonly total: number;
  readonly enabled: readonly PciAddress[];
  /** The kernel's driver for each function whose driver may matter. */
  readonly drivers: ReadonlyMap<PciAddress, string | undefined>;
  /** How many the GPU's driver has bound, and has yet to make ready. */
  readonly awaited: number;
}

/** A reason why a GPU offers nothing. */
export interface Obstacle {
  /** The name of doctor's check. */
  readonly check: string;
  readonly cause: string;
  /** A command line. */
  readonly fix: string;
  /** Whether there is no point in trying all the same. */
  readonly blocks: boolean;
}

/** What NVIDIA's tool says of a GPU. */
export interface ToolFacts {
  readonly name?: string | undefined;
  readonly mode?: Mode | undefined;
  readonly canMix?: boolean | undefined;
  readonly canMig?: boolean | undefined;
  /** Whether its driver can move an idle vGPU to the place or the instance that is planned. */
  readonly canPlace?: boolean | undefined;
  /** Whether MIG will be on after the next reset. */
  readonly migAfterReset?: boolean | undefined;
  readonly profiles?: readonly Profile[] | undefined;
  readonly instances?: readonly PresentInstance[] | undefined;
  /** Why something is unknown, if the tool was asked. */
  readonly toolFault?: string | undefined;
}

/** An address that has a card, a GPU's file, or both. */
export interface ObservedGpu extends ToolFacts {
  readonly address: PciAddress;
  /** The PCI ids of whatever card is there. */
  readonly model: string | undefined;
  readonly kernelDriver: string | undefined;
  /** Undefined if no card is there that can be divided. */
  readonly division: Division | undefined;
  /** Whether it has modes and parameters, as NVIDIA's do. */
  readonly isTunable: boolean;
  /** NVIDIA's sriov-manage has lent it to the kernel's stub, and not given it back. */
  readonly isLeftOnPfStub: boolean;
  readonly functions: Functions;
  /** The parents that are ready for vGPUs: the GPU, which takes many, or its functions, which take one each. */
  readonly ready: readonly PciAddress[];
  readonly catalogue: readonly VgpuType[];
  /** If not, it has only the types that are offered or in use. */
  readonly isCatalogueWhole: boolean;
  /** The types that sysfs lists as available, each with its number where that is promised. */
  readonly offers: ReadonlyMap<TypeId, number | undefined>;
  readonly obstacles: readonly Obstacle[];
  /** Sorted by parent and id. Where another type runs than is stored, an id is there twice. */
  readonly vgpus: readonly ObservedVgpu[];
  readonly file: GpuFile | undefined;
  /** Definitions under the GPU that cannot be read. */
  readonly unreadable: readonly UnreadableFile[];
  /** What its file names, and is not this GPU's. */
  readonly foreign: readonly PciAddress[];
}

export function isSameInstance(a: Instance, b: Instance): boolean {
  return a.profile === b.profile && a.start === b.start;
}

export function hasTypes({ division }: ObservedGpu): boolean {
  return division !== undefined && division.vgpus !== 'function';
}

/** It is divided through functions, and has none yet. */
export function hasNoVfsEnabled({ division, functions }: Pick<ObservedGpu, 'division' | 'functions'>): boolean {
  return division !== undefined && division.functions !== 'none' && functions.enabled.length === 0;
}

const typesById = new WeakMap<readonly VgpuType[], Map<TypeId | undefined, VgpuType>>();

export function typeOf({ catalogue }: ObservedGpu, id: TypeId | undefined): VgpuType | undefined {
  const index = typesById.get(catalogue) ?? new Map(catalogue.map((type) => [type.id, type]));
  typesById.set(catalogue, index);
  return index.get(id);
}

/** A card's memory, as its vGPUs can have it. The figure that the tool gives for the card is less the driver's share. */
export function totalMib({ catalogue }: ObservedGpu): number | undefined {
  return Math.max(0, ...catalogue.map(({ mib = 0, maxInstances = 0 }) => mib * maxInstances)) || undefined;
}
