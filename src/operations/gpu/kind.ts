/** All that the rest of the program knows about a kind of GPU. Each kind is a file in kinds/. */
import type { StartMode } from '../../common/device';
import type { PciAddress, VfioId } from '../../common/names';
import type { NamedType } from '../../common/type-names';
import type { Vgpu } from '../../common/vgpu';
import type { ReadableFile } from '../../config/stored-file';
import type { Card } from '../../sysfs/pci';
import type { Host } from '../../host/host';

/** A vGPU that is stored, running or both. Its `params` are those that are stored. */
export interface Member extends Vgpu {
  /** Undefined if it is not stored. */
  readonly start: StartMode | undefined;
  readonly running: boolean;
  /** Its definition, if it has one. */
  readonly file?: ReadableFile | undefined;
}

export interface Offer extends NamedType {
  /** No more than this many can be added. */
  readonly most: number;
  /** Whether the driver promises that many. */
  readonly exact: boolean;
}

export interface FunctionSource {
  /** Whether any number can be had, and not only all of them. */
  readonly adjustable: boolean;
  /** Throws if the GPU's present driver cannot give functions. */
  checkDriver(card: Card): void;
  setCount(host: Host, card: Card, count: number): Promise<void>;
}

/** Makes and removes vGPUs that have types. */
export interface Carver {
  /** Whether the vGPUs of a GPU must be of one size, unless its mode is mixed. */
  readonly oneSize: boolean;
  /** The parents that are ready for vGPUs: the GPU, which takes many, or its functions, which take one each. */
  places(host: Host, card: Card): PciAddress[];
  offers(host: Host, card: Card): Offer[];
  newId(place: PciAddress): Promise<VfioId> | VfioId;
  /** False for one that was stored under another interface, or has been edited into nonsense. */
  canMake(card: Card, vgpu: Vgpu): boolean;
  start(host: Host, vgpu: Member): Promise<void>;
  stop(host: Host, vgpu: Member): Promise<void>;
  writeParams(host: Host, vgpu: Member, params: string): Promise<void>;
}

/** For GPUs that have parameters and a mixed-size mode. */
export interface Tuner {
  setMixed(host: Host, card: Card, on: boolean): Promise<void>;
}

export interface GpuKind {
  /** As `gpu list` shows it. */
  readonly interface: string | null;
  matches(host: Host, card: Card): boolean;
  readonly functions?: FunctionSource;
  /** Without one, the functions are the vGPUs. */
  readonly carver?: Carver;
  tuner?(card: Card): Tuner | undefined;
  /** The running vGPUs that are functions. Mediated devices are found without the kind's help. */
  runningFunctions?(host: Host, card: Card): Vgpu[];
  /** Whether libvirt should bind a function to vfio-pci before it gives it to a VM. */
  readonly managed?: true;
}

export interface Gpu extends Card {
  readonly kind: GpuKind;
}
