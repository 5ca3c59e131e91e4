import { join } from 'node:path';
import type { ParentName, TypeId, Uuid } from '../common/names';

/** Where the kernel keeps mediated devices, under a root. */
export class SysfsPaths {
  readonly sys: string;
  readonly parents: string;
  readonly devices: string;

  constructor(readonly root: string) {
    this.sys = join(root, 'sys');
    this.parents = `${this.sys}/class/mdev_bus`;
    this.devices = `${this.sys}/bus/mdev/devices`;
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

  vfioGroup(group: string): string {
    return join(this.root, 'dev/vfio', group);
  }
}
