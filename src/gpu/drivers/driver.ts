/** All that the rest of the program knows about a kind of GPU. Each kind is a file here, and an entry in index.ts. */
import type { PciAddress } from '../../common/names';
import type { Binding, Vgpu } from '../../common/vgpu';
import type { Host } from '../../host/host';
import type { Card } from '../../sysfs/pci';
import type { Division, VgpuType } from '../model';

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

export interface GpuDriver extends Division {
  matches(host: Host, card: Card): boolean;
  /** The parents that are ready for vGPUs, and the running vGPUs that are not mediated devices. */
  read(host: Host, card: Card): { ready: readonly PciAddress[]; running: readonly Vgpu[] };
  /** `parents` are ready, and the vacant ones come first. */
  list(host: Host, parents: readonly PciAddress[]): Listing;
  /** One try at going from no functions to `count`, or back. It is judged by sysfs. */
  setFunctionCount?(host: Host, card: Card, count: number, bind: Binding | undefined): Promise<void>;
}
