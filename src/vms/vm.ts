import type { Uuid, VfioId } from '../common/names';

/** What a libvirt domain's metadata asks for. */
export interface VgpuRequest {
  /** In any spelling. */
  readonly type: string;
  /** Empty for none. */
  readonly params: string;
  readonly spread: boolean;
}

export interface NamedDevice {
  readonly id: VfioId;
  /**
   * `argument` is a raw argument of QEMU's, under either manager. `proxmox-uuid` is the UUID that Proxmox gives the
   * mdev of a `hostpciN` with `mdev=`.
   */
  readonly via: 'hostdev' | 'argument' | 'hostpci' | 'proxmox-uuid' | 'render-node';

  /** Of a `<hostdev>`. With `managed='yes'`, libvirt moves a function to vfio-pci at each start. */
  readonly isManaged?: boolean;
  readonly alias?: string;
  /** The VM asks for a vGPU of this type, and `id` is only where it starts by default. */
  readonly request?: VgpuRequest;

  /** Proxmox's name for the line, such as `hostpci0`, `args` or `dev1`. */
  readonly key?: string;
  /** The resource mapping that leads to it. Proxmox picks one of a mapping's devices at each start. */
  readonly mapping?: string;
  /** `mdev=`: Proxmox makes the vGPU itself at each start of the VM, so none need exist before. */
  readonly isMadeAtStart?: boolean;
  /** `driver=keep`. Without that or `mdev=`, Proxmox moves a function to vfio-pci. */
  readonly keepsDriver?: boolean;
  /** The address had no function, and so names those of the slot's eight that exist. */
  readonly isWholeSlot?: boolean;
}

/** A VM as its configuration has it, whether or not it runs. */
export interface Vm {
  readonly name: string;
  readonly manager: 'libvirt' | 'proxmox' | 'proxmox-container';
  /** libvirt's. */
  readonly uuid?: Uuid;
  /** Proxmox's VMID. */
  readonly number?: string;
  /** A domain that the caller gives has none. */
  readonly path?: string;
  readonly startsAtBoot: boolean;
  /** The host's NUMA nodes that its memory is kept on. Empty for any. */
  readonly numaNodes: readonly number[];
  readonly devices: readonly NamedDevice[];
  /** What is wrong with its requests, each as a clause. No device carries a request that has a fault. */
  readonly faults: readonly string[];
  /** What the requests with faults ask for, as far as `vm set` could ask for it again. */
  readonly brokenRequests?: readonly VgpuRequest[];
}

export type AskingDevice = NamedDevice & { readonly alias: string; readonly request: VgpuRequest };

export function isAsking(device: NamedDevice): device is AskingDevice {
  return device.request !== undefined;
}

/** A domain's XML, as the caller has given it. */
export interface DomainFile {
  readonly vm: Vm;
  readonly xml: string;
  /** Encodes a changed `xml` as the file was encoded. */
  readonly bytesOf: (xml: string) => Buffer;
}
