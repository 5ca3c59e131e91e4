import { join } from 'node:path';
import { isUuid, type ParentName, type PciAddress, type TypeId, type Uuid, type VfioId } from '../common/names';

/** Where the kernel keeps mediated devices, under a root. */
export class SysfsPaths {
  readonly sys: string;
  readonly parents: string;
  readonly devices: string;
  readonly pciDevices: string;
  readonly vfio: string;

  constructor(readonly root: string) {
    this.sys = join(root, 'sys');
    this.parents = `${this.sys}/class/mdev_bus`;
    this.devices = `${this.sys}/bus/mdev/devices`;
    this.pciDevices = `${this.sys}/bus/pci/devices`;
    this.vfio = join(root, 'dev/vfio');
  }

  types(parent: ParentName): string {
    return `${this.parents}/${parent}/mdev_supported_types`;
  }

  type(parent: ParentName, type: TypeId): string {
    return `${this.types(parent)}/${type}`;
  }

  device(uuid: Uuid): string {
    return `${this.devices}/${uuid}`;
  }

  pciDevice(address: PciAddress): string {
    return `${this.pciDevices}/${address}`;
  }

  vfioDevice(id: VfioId): string {
    return isUuid(id) ? this.device(id) : this.pciDevice(id);
  }

  vfioGroup(group: string): string {
    return `${this.vfio}/${group}`;
  }
}
