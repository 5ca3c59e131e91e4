import type { RunningDevice } from '../common/device';
import {
  type AttributeName,
  isParentName,
  isTypeId,
  isUuid,
  type ParentName,
  type PciAddress,
  type TypeId,
  type Uuid,
  type VfioId,
} from '../common/names';
import { compareBytes } from '../common/text';
import type { NamedType } from '../common/type-names';
import { disk } from '../system/disk';
import { namesIn, namesInDirectoryOrder, textIfReadable } from '../system/files';
import type { Machine } from '../system/machine';
import { DeviceLinks } from './device-links';
import { Usage } from './in-use';
import type { SysfsPaths } from './paths';
import type { Pci } from './pci';
import { readValue } from './read';

export interface MdevType {
  readonly id: TypeId;
  readonly availableInstances: number;
  readonly deviceApi: string;
  readonly name: string | undefined;
  readonly description: string | undefined;
}

/** What the kernel shows. A parent or a device may come or go between any two reads. */
export class Sysfs {
  constructor(
    private readonly paths: SysfsPaths,
    readonly pci: Pci,
    private readonly machine: Machine,
  ) {}

  /** Sorted by bytes. */
  parents(): ParentName[] {
    return namesIn(this.paths.parents)
      .filter(isParentName)
      .filter((parent) => this.hasParent(parent))
      .sort(compareBytes);
  }

  hasParent(parent: ParentName): boolean {
    return disk.exists(`${this.paths.parents}/${parent}`);
  }

  /** Sorted by bytes. */
  typeIds(parent: ParentName): TypeId[] {
    return namesIn(this.paths.types(parent)).filter(isTypeId).sort(compareBytes);
  }

  hasType(parent: ParentName, type: TypeId): boolean {
    return disk.exists(this.paths.type(parent, type));
  }

  /** Undefined if the parent does not offer the type. */
  availableInstances(parent: ParentName, type: TypeId): number | undefined {
    const text = readValue(`${this.paths.type(parent, type)}/available_instances`);
    return text === undefined ? undefined : Number.parseInt(text) || 0;
  }

  typeName(parent: ParentName, type: TypeId): string | undefined {
    return readValue(`${this.paths.type(parent, type)}/name`) || undefined;
  }

  namedTypes(parent: ParentName): NamedType[] {
    return this.typeIds(parent).map((id) => ({ id, name: this.typeName(parent, id) }));
  }

  types(parent: ParentName): MdevType[] {
    return this.typeIds(parent).flatMap((id) => {
      const directory = this.paths.type(parent, id);
      const availableInstances = this.availableInstances(parent, id);
      if (availableInstances === undefined) return [];
      const deviceApi = readValue(`${directory}/device_api`) ?? '';
      const description = readValue(`${directory}/description`)?.replaceAll('\n', ', ') || undefined;
      return [{ id, availableInstances, deviceApi, name: this.typeName(parent, id), description }];
    });
  }

  running(uuid: Uuid): RunningDevice | undefined {
    return disk.exists(this.paths.device(uuid)) ? new DeviceLinks(this.paths.devices).follow(uuid) : undefined;
  }

  allRunning({ inDirectoryOrder = false } = {}): RunningDevice[] {
    const links = new DeviceLinks(this.paths.devices);
    return (inDirectoryOrder ? namesInDirectoryOrder : namesIn)(this.paths.devices)
      .map((name) => (isUuid(name) ? links.follow(name) : undefined))
      .filter((device) => device !== undefined);
  }

  /** Undefined if the device does not let it be read. */
  attribute(id: VfioId, name: AttributeName): string | undefined {
    return textIfReadable(`${this.paths.vfioDevice(id)}/${name}`)?.trim();
  }

  /** A card's own memory, as xe tells it in debugfs. Undefined if that is not mounted, and for anyone but root. */
  vram(address: PciAddress): { totalMib: number; freeMib: number } | undefined {
    const directory = `${this.paths.sys}/kernel/debug/dri/${address}`;
    const text = textIfReadable(`${directory}/tile0/vram_mm`) ?? textIfReadable(`${directory}/vram0_mm`) ?? '';
    const [size, usage] = [/^\s*size: *(\d+)\s*$/m, /^\s*usage: *(\d+)\s*$/m].map((line) => line.exec(text)?.[1]);
    if (size === undefined || usage === undefined) return undefined;
    const inMib = (bytes: number): number => Math.floor(bytes / 2 ** 20);
    return { totalMib: inMib(Number(size)), freeMib: inMib(Number(size) - Number(usage)) };
  }

  /** The number of the latest event that the kernel has sent to udev. */
  latestEvent(): string | undefined {
    return textIfReadable(`${this.paths.sys}/kernel/uevent_seqnum`)?.trim();
  }

  usage(): Usage {
    return new Usage(this.paths, this.machine);
  }

  /** A module that is built into the kernel may show only as its bus, or as a driver on the mdev bus. */
  isLoaded(module: string): boolean {
    const signs = [`module/${module}`, `bus/${module}`, `bus/mdev/drivers/${module.replaceAll('_', '-')}`];
    return signs.some((sign) => disk.exists(`${this.paths.sys}/${sign}`));
  }

  /** Undefined also for one that only root may read. */
  moduleParameter(module: string, name: string): string | undefined {
    return textIfReadable(`${this.paths.sys}/module/${module}/parameters/${name}`)?.trim();
  }

  /** Most of the kernel's own drivers have none. */
  moduleVersion(module: string): string | undefined {
    return textIfReadable(`${this.paths.sys}/module/${module.replaceAll('-', '_')}/version`)?.trim() || undefined;
  }

  /** Undefined if the module shows no parameters at all. */
  hasModuleParameter(module: string, name: string): boolean | undefined {
    const names = namesIn(`${this.paths.sys}/module/${module}/parameters`);
    return names.length === 0 ? undefined : names.includes(name);
  }

  hasSelinux(): boolean {
    return disk.exists(`${this.paths.sys}/fs/selinux/enforce`);
  }

  /** Each mediated device has a group of its own, with or without an IOMMU. */
  hasIommu(): boolean {
    const count = (directory: string): number => namesIn(`${this.paths.sys}/${directory}`).length;
    return count('class/iommu') > 0 || count('kernel/iommu_groups') > count('bus/mdev/devices');
  }
}
