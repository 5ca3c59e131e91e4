/** What is known of a GPU, as plain JSON. A fact that cannot be told is `Unknown`, and one that does not apply is null. */
import type { Definition, Device, StartMode } from '../common/device';
import { isUuid, type ParentName, type PciAddress, type TypeId } from '../common/names';
import { oneLine, quote } from '../common/text';
import type { NamedType } from '../common/type-names';
import { type VfDriver, type Vgpu, vgpuKey } from '../common/vgpu';
import type { GpuSettings } from '../config/gpu-format';
import type { SettingFacts } from './settings';
import { ifKnown, type OrUnknown, type Unknown } from './unknown';

export type Mode = 'one-size' | 'mixed' | 'mig';

/** The placements that something may have: in gigabytes for a vGPU in mixed mode, and in slices for a GPU instance. */
export interface Placements {
  readonly size: number;
  readonly starts: readonly number[];
}

/** An entry of a GPU's catalogue. It lacks the figures that neither the vendor's tool nor sysfs has given. */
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

/** A MIG profile, which is a kind of GPU instance. */
export interface Profile extends Placements {
  readonly id: number;
  /** Such as 2g.10gb. */
  readonly name: string;
  readonly maxInstances?: number | undefined;
}

/** A GPU instance under MIG, present or planned. */
export interface Instance {
  readonly profile: number;
  readonly name: string;
  readonly start: number;
  readonly size: number;
}

export interface PresentInstance extends Instance {
  readonly id: number;
  /** Whether it has the compute instance that a VM needs. */
  readonly hasCompute: OrUnknown<boolean>;
  /** We have made it, or have set out to destroy it. */
  readonly isOwn?: boolean | undefined;
}

/** Whom a running vGPU is for. */
export interface VgpuClaim {
  readonly owner: string;
  /** If not, it is a lease, which never lapses by itself. */
  readonly isVm: boolean;
  readonly isPastGrace: boolean;
}

/** A vGPU, or any mediated device, that is stored, running or both. Its `params` are those that are stored. */
export interface InventoryVgpu extends Vgpu {
  /** Undefined if it is not stored. */
  readonly start: StartMode | undefined;
  readonly running: boolean;
  /** The memory of a VF that has no type: what it has, or while it is off, what is stored. */
  readonly mib?: number | undefined;
  /** The id that its GPU's file has, where a new driver has another for that type's name. */
  readonly storedType?: TypeId | undefined;
  /** For a mediated device that is stored. */
  readonly definition?: Definition | undefined;
  /** A start that was killed has left it without its parameters. */
  readonly isUnfinished?: boolean | undefined;
  readonly claim?: VgpuClaim | undefined;
}

export interface PresentVgpu extends InventoryVgpu {
  /** Where it starts in mixed mode, or where its GPU instance does. Only a running vGPU in those modes has one. */
  readonly placement?: OrUnknown<number> | undefined;
  /** This command has stopped it. It comes back, unless the layout removes it. */
  readonly isPaused?: true;
  /** The parameters that it runs with. */
  readonly currentParams?: OrUnknown<string> | undefined;
  /** Names the VM or container that has it open. */
  readonly heldBy: OrUnknown<string | null>;
}

export interface ObservedVgpu extends PresentVgpu {
  readonly heldBy: string | null;
}

/** What a driver declares of all its GPUs. */
export interface Features {
  /** The name of the tool that knows more than sysfs does. */
  readonly tool: string | null;
  readonly hasModes: boolean;
  readonly hasParams: boolean;
  /** The parameter that pins one vGPU to a placement, and so must never be copied to another. */
  readonly placementParam: string | null;
  /** The ids of the types that can be set on a VF begin with this. */
  readonly typePrefix: string;
  /** Advice for a request for something that this GPU lacks. */
  readonly whatHas: Readonly<Record<'mixed' | 'mig' | 'params' | 'bind', string>>;
}

/** How a GPU is divided. The planner goes by this, and never by a vendor or an interface. */
export interface Division {
  /** As `gpu list` shows it. It is null where only enabled VFs would tell. */
  readonly interface: string | null;
  /** How many of its VFs can be enabled. */
  readonly functions: 'none' | 'all' | 'any';
  /** What a vGPU is. A `function` has no type, and a `typed-function` has one. */
  readonly vgpus: 'mdev' | 'typed-function' | 'function' | 'unknown';
}

/** A GPU's virtual functions. */
export interface Vfs {
  readonly total: number;
  readonly enabled: readonly PciAddress[];
  /** The kernel's driver for each VF that has no types or is not ready. */
  readonly bindings: readonly (VfDriver & { readonly address: PciAddress })[];
  /** How many the GPU's driver has bound, and has yet to make ready. */
  readonly awaited: number;
  /** Someone else has turned them off with the vendor's tool, since the driver was loaded. */
  readonly wereDisabledByHand: boolean;
  /** A run that was killed while it bound the VFs has left the PF's automatic probing changed. */
  readonly isBindingUnfinished: boolean;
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

/** What a driver knows of a GPU beyond sysfs. */
export interface DriverFacts {
  readonly name: OrUnknown<string> | null;
  readonly driverVersion: OrUnknown<string> | null;
  readonly hasEcc: OrUnknown<boolean> | null;
  readonly mode: OrUnknown<Mode> | null;
  readonly canMix: OrUnknown<boolean>;
  readonly canMig: OrUnknown<boolean>;
  /** Whether the driver can move an idle vGPU to the placement or the GPU instance that is planned. */
  readonly canPlace: OrUnknown<boolean>;
  /** Whether MIG will be on after the next reset. */
  readonly migAfterReset: OrUnknown<boolean>;
  readonly profiles: OrUnknown<readonly Profile[]>;
  readonly instances: OrUnknown<readonly PresentInstance[]>;
}

export interface Fault {
  readonly reason: string;
  readonly advice?: string | undefined;
}

/** A GPU's file, or why it cannot be read. */
export type StoredGpu = { readonly path: string } & (
  | { readonly settings: GpuSettings; readonly complaints: readonly string[]; readonly fault?: undefined }
  | { readonly settings?: undefined; readonly fault: Fault }
);

/** An address that has a card, a GPU's file, or both. It has at least what sysfs shows, which is enough to add vGPUs. */
export interface Gpu extends DriverFacts {
  readonly address: PciAddress;
  /** The PCI ids of the card. Null if none is there. */
  readonly model: string | null;
  readonly kernelDriver: string | null;
  /** Null where the firmware names none. */
  readonly numaNode: number | null;
  /** `gpu stop` has taken it out of service. */
  readonly isStopped: boolean;
  /** Null if no card is there that can be divided. */
  readonly division: Division | null;
  readonly features: Features;
  /** The vendor's tool has lent the PF to pci-pf-stub, and not given it back. */
  readonly isLeftOnPfStub: boolean;
  readonly vfs: Vfs;
  readonly settings: SettingFacts;
  /** The parents that are ready for vGPUs: the PF, which takes many, or its VFs, which take one each. */
  readonly ready: readonly PciAddress[];
  readonly catalogue: readonly VgpuType[];
  /** Null if the catalogue is whole. Otherwise it has only the types that are offered or in use. */
  readonly otherTypes: Unknown | null;
  /** The types that sysfs lists as available, each with its number where the driver promises that. */
  readonly offers: readonly { readonly id: TypeId; readonly available: number | null }[];
  readonly obstacles: readonly Obstacle[];
  /** Sorted by parent and id. Where another type runs than is stored, an id is there twice. */
  readonly vgpus: readonly PresentVgpu[];
  readonly file: StoredGpu | null;
  /** Definitions under the GPU that cannot be read. */
  readonly unreadable: readonly { readonly parent: ParentName; readonly fault: Fault }[];
  /** What its file names, and is not this GPU's. */
  readonly foreign: readonly PciAddress[];
}

/** A GPU whose vGPUs' holders and parameters have been read too. Every layout that removes a vGPU demands this. */
export interface ObservedGpu extends Gpu {
  readonly vgpus: readonly ObservedVgpu[];
}

export function isSameInstance(a: Instance, b: Instance): boolean {
  return a.profile === b.profile && a.start === b.start;
}

export function hasTypes({ division }: Gpu): boolean {
  return division !== null && division.vgpus !== 'function';
}

export function hasNoVfsEnabled({ division, vfs }: Gpu): boolean {
  return division !== null && division.functions !== 'none' && vfs.enabled.length === 0;
}

/** Undefined for a function, and for a mediated device that has no definition. */
export function storedDevice({ id, parent, definition }: InventoryVgpu): Device | undefined {
  return definition && isUuid(id) ? { uuid: id, parent, definition } : undefined;
}

/** The vGPUs that a command has stopped are gone from sysfs when it observes again, and may be wanted back with their ids. */
export function withPaused(gpu: ObservedGpu, before: readonly PresentVgpu[]): ObservedGpu {
  const vgpus = new Map(gpu.vgpus.map((vgpu) => [vgpuKey(vgpu), vgpu]));
  for (const vgpu of before.filter(({ running, isPaused, type }) => type !== undefined && (running || isPaused))) {
    const now = vgpus.get(vgpuKey(vgpu));
    const paused = { running: false, isPaused: true, placement: undefined, heldBy: null } as const;
    if (!now?.running) vgpus.set(vgpuKey(vgpu), { ...vgpu, start: now?.start, definition: now?.definition, ...paused });
  }
  return { ...gpu, vgpus: [...vgpus.values()] };
}

/** Whether the card is on no driver or a foreign one, as when a VM gets it whole. */
export function isPassedThrough({ obstacles, isLeftOnPfStub }: Gpu): boolean {
  return obstacles[0]?.check === 'gpu-driver' && !isLeftOnPfStub;
}

export function offerOf({ offers }: Gpu, type: TypeId | undefined): Gpu['offers'][number] | undefined {
  return offers.find(({ id }) => id === type);
}

/** Its VM has had time to open it, and nothing holds it, so whoever needs its room may take that. */
export function isStale({ claim, heldBy, running, isPaused }: PresentVgpu): boolean {
  return (running || isPaused === true) && claim !== undefined && claim.isVm && claim.isPastGrace && heldBy === null;
}

export function describeOwner({ owner, isVm }: VgpuClaim): string {
  return isVm ? `the VM ${oneLine(owner)}` : `the owner ${quote(owner)}`;
}

/** A vGPU whose holders have not been read may be held. */
export function mayBeHeld({ heldBy }: PresentVgpu): boolean {
  return heldBy !== null;
}

const typesById = new WeakMap<readonly VgpuType[], Map<TypeId | undefined, VgpuType>>();

export function typeOf({ catalogue }: Gpu, id: TypeId | undefined): VgpuType | undefined {
  const index = typesById.get(catalogue) ?? new Map(catalogue.map((type) => [type.id, type]));
  typesById.set(catalogue, index);
  return index.get(id);
}

/** Whether the GPU is known not to support a vGPU's type, as after a new driver has dropped or renumbered that. */
export function hasDroppedType(gpu: Gpu, { type }: Pick<Vgpu, 'type'>): boolean {
  return type !== undefined && gpu.otherTypes === null && !typeOf(gpu, type);
}

/** How many vGPUs of a MIG-backed type share one GPU instance. An older driver gives only the card's maximum. */
export function vgpusPerInstance({ profiles }: Gpu, { perInstance, maxInstances = 1, profile }: VgpuType): number {
  const instances = ifKnown(profiles)?.find(({ id }) => id === profile)?.starts.length ?? maxInstances;
  return perInstance ?? Math.max(Math.floor(maxInstances / instances), 1);
}

/**
 * A card's memory is the size of its largest time-sliced type. The tool's own figure is less the driver's share, and the
 * sizes of MIG-backed types are rounded up. Where the catalogue lacks that type, the fullest card of one size tells.
 */
export function totalMib({ catalogue }: Pick<Gpu, 'catalogue'>): number | undefined {
  const sliced = catalogue.filter(({ profile }) => profile === undefined);
  const whole = (sliced.length > 0 ? sliced : catalogue).filter(({ maxInstances }) => maxInstances === 1);
  const sizes = (whole.length > 0 ? whole : sliced).map(({ mib = 0, maxInstances = 0 }) => mib * maxInstances);
  return Math.max(0, ...sizes) || undefined;
}
