import { constants } from 'node:fs';
import { MOST_FUNCTIONS } from '../common/limits';
import { isPciAddress, type PciAddress } from '../common/names';
import type { VfDriver } from '../common/vgpu';
import { disk } from '../system/disk';
import { isAccessible, namesIn } from '../system/files';
import type { Kernel } from './kernel';
import { VFIO_PCI } from './modules';
import type { SysfsPaths } from './paths';
import { readLink, readValue } from './read';

/** A physical function that is a display controller or a processing accelerator. */
export interface Card {
  readonly address: PciAddress;
  /** The vendor's and the device's id, such as 10de:26b9. */
  readonly model: string;
  readonly driver: string | undefined;
  /** Whether the hardware has it. Its driver may still allow no functions. */
  readonly hasSriov: boolean;
  /** 0 without SR-IOV. */
  readonly totalFunctions: number;
  /** The virtual functions that are enabled, in their order. */
  readonly functions: readonly PciAddress[];
}

const VENDORS = { nvidia: '10de', intel: '8086', amd: '1002' } as const;

export function isMadeBy({ model }: Pick<Card, 'model'>, vendor: keyof typeof VENDORS): boolean {
  return model.startsWith(`${VENDORS[vendor]}:`);
}

const GPU_CLASS = /^0x(03|12)/;

function routingId(address: PciAddress): number {
  const [domain = 0, bus = 0, slot = 0, func = 0] = address.split(/[:.]/).map((part) => Number.parseInt(part, 16));
  return ((domain * 256 + bus) * 32 + slot) * 8 + func;
}

/** The PCI bus. A function may come or go between any two reads. */
export class Pci {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly kernel: Kernel,
  ) {}

  /** Sorted by address. */
  cards(): Card[] {
    const cards: Card[] = [];
    const functions = new Set<string>();
    for (const address of namesIn(this.paths.pciDevices).sort()) {
      const card = !functions.has(address) && isPciAddress(address) ? this.card(address) : undefined;
      if (!card) continue;
      cards.push(card);
      for (const each of card.functions) functions.add(each);
    }
    return cards;
  }

  card(address: PciAddress): Card | undefined {
    if (!GPU_CLASS.test(this.read(address, 'class') ?? '') || this.has(address, 'physfn')) return undefined;
    const [vendor, device] = ['vendor', 'device'].map((name) => this.read(address, name)?.replace(/^0x/, '') ?? '0000');
    const enabled = Math.min(Number(this.read(address, 'sriov_numvfs')) || 0, MOST_FUNCTIONS);
    const functions = Array.from({ length: enabled }, (_, index) => this.linkedAddress(address, `virtfn${index}`));
    const total = this.read(address, 'sriov_totalvfs');
    return {
      address,
      model: `${vendor}:${device}`,
      driver: this.driver(address),
      hasSriov: total !== undefined,
      totalFunctions: Number(total) || 0,
      functions: functions.filter((each) => each !== undefined),
    };
  }

  /** Undefined for anything but a virtual function. */
  physicalFunction(address: PciAddress): PciAddress | undefined {
    return this.linkedAddress(address, 'physfn');
  }

  /** Whether an address is the GPU's own, or that of one of its functions, be that enabled just now or not. */
  belongsTo(address: PciAddress, gpu: PciAddress): boolean {
    if (address === gpu) return true;
    if (this.has(address, '')) return this.physicalFunction(address) === gpu;
    const distance = routingId(address) - routingId(gpu);
    if (distance < 0) return false;
    const [offset = 0, stride = 0, total = 0] = ['offset', 'stride', 'totalvfs'].map(
      (name) => Number(this.read(gpu, `sriov_${name}`)) || 0,
    );
    // A card need not give its offset while it has no functions. They then lie on its own bus on every GPU that we know of.
    const isOnItsBus = address.slice(0, -'00.0'.length) === gpu.slice(0, -'00.0'.length);
    return isOnItsBus || (offset > 0 && distance >= offset && distance < offset + stride * total);
  }

  /** How many functions the GPU must have enabled for this to be one. Infinity if it can be none. */
  functionNumber(address: PciAddress, gpu: PciAddress): number {
    const [offset = 1, stride = 1] = ['offset', 'stride'].map((name) => Number(this.read(gpu, `sriov_${name}`)) || 1);
    const number = (routingId(address) - routingId(gpu) - offset) / stride + 1;
    return Number.isInteger(number) && number > 0 ? number : Infinity;
  }

  /** Changes whenever a driver binds the device anew. */
  bindingId(address: PciAddress): string {
    return String(disk.linkStatus(`${this.paths.pciDevice(address)}/driver`)?.ino);
  }

  /** The kernel shows -1 where the firmware names none. */
  numaNode(address: PciAddress): number | undefined {
    const text = this.read(address, 'numa_node') ?? '';
    return /^\d+$/.test(text) ? Number(text) : undefined;
  }

  /** Changes when the device's driver is loaded anew, and not when it only binds the device again. */
  driverLoadId(address: PciAddress): string | undefined {
    return disk.status(`${this.paths.pciDevice(address)}/driver`)?.ino.toString();
  }

  hasDriver(name: string): boolean {
    return disk.exists(`${this.paths.sys}/bus/pci/drivers/${name}`);
  }

  driver(address: PciAddress): string | undefined {
    return this.linkedName(address, 'driver');
  }

  /** Every VFIO driver gives a function a vfio-dev directory, from Linux 6.1. */
  vfDriver(address: PciAddress): VfDriver {
    const driver = this.driver(address) ?? null;
    return { driver, isVfio: driver === VFIO_PCI || (driver !== null && this.has(address, 'vfio-dev')) };
  }

  has(address: PciAddress, name = 'class'): boolean {
    return disk.exists(`${this.paths.pciDevice(address)}/${name}`);
  }

  mayWrite(address: PciAddress, name: string): boolean {
    return isAccessible(`${this.paths.pciDevice(address)}/${name}`, constants.W_OK);
  }

  read(address: PciAddress, name: string): string | undefined {
    return readValue(`${this.paths.pciDevice(address)}/${name}`);
  }

  /** Throws the kernel's error. */
  write(address: PciAddress, name: string, value: string): Promise<void> {
    return this.kernel.setPciAttribute(address, name, value);
  }

  /** Throws the kernel's error. Without a `driver`, the kernel chooses one, and may choose none. */
  bind(address: PciAddress, driver?: string): Promise<void> {
    return this.kernel.bind(address, driver);
  }

  async unbind(address: PciAddress): Promise<void> {
    if (this.driver(address) !== undefined) await this.write(address, 'driver/unbind', address);
  }

  private linkedName(address: PciAddress, link: string): string | undefined {
    const target = readLink(`${this.paths.pciDevice(address)}/${link}`);
    return target?.slice(target.lastIndexOf('/') + 1);
  }

  private linkedAddress(address: PciAddress, link: string): PciAddress | undefined {
    const name = this.linkedName(address, link);
    return name !== undefined && isPciAddress(name) ? name : undefined;
  }
}
