/** All that the rest of the program knows about a vendor's GPUs. The planner and the operations name no vendor. */
import type { PciAddress } from '../../common/names';
import type { SettingKey } from '../../common/settings';
import type { Vgpu } from '../../common/vgpu';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import type { Card } from '../../sysfs/pci';
import type { Wait } from '../../system/waiting';
import type { Division, DriverFacts, Features, Gpu, InventoryVgpu, Mode, Obstacle, VgpuType } from '../model';
import type { DriverChange, Plan } from '../plan/changes';
import type { SettingFacts } from '../settings';
import type { OrUnknown } from '../unknown';
import type { DriverAssumption } from './assumption';

/** A type as sysfs lists it. */
export interface ListedType extends VgpuType {
  readonly isOffered: boolean;
  /** How many more the driver promises, if it says. */
  readonly available?: number | undefined;
}

export interface Listing {
  readonly types: readonly ListedType[];
  /** Whether it has the types that there is no room for as well. */
  readonly isWhole: boolean;
  /** Why it could not be read. */
  readonly fault?: string;
}

export const NO_LISTING: Listing = { types: [], isWhole: false };

/** One of the ways in which a driver's GPUs are divided. It reads sysfs alone. */
export interface GpuKind extends Division {
  matches(host: Host, card: Card): boolean;
  /** The parents that are ready for vGPUs, and the running vGPUs that are not mediated devices. */
  read(host: Host, card: Card): { ready: readonly PciAddress[]; running: readonly Vgpu[] };
  /** The memory in MiB of each enabled VF that has no type, as far as the driver shows it. */
  vfMemory?(host: Host, card: Card): readonly (number | undefined)[];
  /** `parents` are ready, and the vacant ones come first. */
  list(host: Host, parents: readonly PciAddress[]): Listing;
}

export interface ToolFacts extends DriverFacts {
  /** It is empty if the tool says that the GPU has no types. */
  readonly catalogue: OrUnknown<readonly VgpuType[]>;
}

/** What a driver goes by to say why a card offers nothing. */
export interface Evidence {
  readonly host: Host;
  readonly card: Card;
  readonly gpu: Gpu;
  /** Why the list of types could not be read. */
  readonly listFault: string | undefined;
  readonly toolHasNoTypes: boolean;
}

export interface GpuDriver {
  readonly features: Features;
  /** The first that matches a card is its kind. */
  readonly kinds: readonly GpuKind[];
  /** The facts of a GPU while the tool has not been asked. */
  readonly unasked: ToolFacts;
  /** Whether the vendor's tool is in the middle of a change, which a question to it would spoil. */
  isBusy(host: Host, kind: GpuKind): boolean;
  /** Adds to a catalogue what the vendor has published, and neither the tool nor sysfs has said. */
  completeCatalogue(model: string, types: readonly VgpuType[]): readonly VgpuType[];
  placementOf(host: Host, vgpu: InventoryVgpu, mode: Mode, facts: DriverFacts): OrUnknown<number>;
  /** From sysfs alone: whether a running vGPU seems to sit on a GPU instance. */
  hasGpuInstance(host: Host, vgpu: InventoryVgpu): boolean;
  /** The settings that a card has, as far as sysfs tells. */
  settingsOf(host: Host, card: Card): SettingFacts;
  findObstacles(evidence: Evidence): Obstacle[];
  /** What is assumed of this driver alone, for `gpu selftest`. */
  readonly assumptions: readonly DriverAssumption[];
  connect(host: Host, patience: GpuPatience): DriverSession;
}

/** How long a command keeps trying. */
export interface GpuPatience {
  readonly toolSeconds: number;
  readonly driverSeconds: number;
}

/** `brief` leaves out what only a change under MIG or a full listing needs, so that a check with nothing to do is quick. */
export type Detail = 'brief' | 'full';

/** One GPU's changes of one action. */
export interface Task {
  readonly plan: Plan;
  readonly changes: readonly [DriverChange, ...DriverChange[]];
}

/** A driver, for the length of one command. It remembers its tool's answers. Whoever changes a GPU holds the lock on the GPUs. */
export interface DriverSession {
  /** The actions that one call performs on several GPUs. */
  readonly sharedActions: readonly DriverChange['action'][];
  ask(cards: readonly Card[], detail: Detail): Promise<void>;
  factsOf(card: Card, detail: Detail): ToolFacts;
  /**
   * A question about settings costs a call of the tool, so it is put only for the GPUs that need it, after `ask`.
   * `changing` are the settings whose limits matter too. Returns whether there was anything to ask.
   */
  askSettings(gpus: readonly { address: PciAddress; changing: readonly SettingKey[] }[]): Promise<boolean>;
  settingsOf(card: Card): SettingFacts;
  /** As plain JSON, what of an idle GPU no layout can say in full: its settings and its VFs' drivers. Null for nothing. */
  mementoOf(gpu: Gpu): object | null;
  /** Puts that back, on a GPU that has the mode and the number of VFs that it had then. */
  reinstate(gpu: Gpu, memento: object): Promise<void>;
  /** For when others may have changed the GPUs. */
  forget(): void;
  /** Waits until `isBusy` is over. */
  awaitTool(): Promise<void>;
  /** Why a GPU must not be restored just now, if someone is taking it down by hand. */
  whyLeftAlone(address: PciAddress): string | undefined;
  /** All the tasks have one action. It is all or nothing, and gives an undo unless the change is meant to stay. */
  perform(tasks: readonly [Task, ...Task[]]): Promise<Undo | undefined>;
  /** Sets a type on a VF, and leaves the vGPU running with its parameters, or not at all. */
  startVf(address: PciAddress, vgpu: Vgpu): Promise<void>;
  stopVf(address: PciAddress, wait: Wait | undefined): Promise<void>;
  /** Moves a vGPU that has just been made to its planned placement, as far as the driver allows. */
  place(plan: Plan, vgpu: Vgpu, mode: Mode, placement: number): Promise<void>;
}
