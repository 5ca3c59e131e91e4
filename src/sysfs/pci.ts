import { constants, existsSync } from 'node:fs';
import { isPciAddress, type PciAddress } from '../common/names';
import { isAccessible, namesIn } from '../system/files';
import type { Kernel } from './kernel';
import type { SysfsPaths } from './paths';
import { readLink, readValue } from './read';

/** A physical function that is a display controller or a processing accelerator. */
export interface Card {
  readonly address: PciAddress;
  /** The vendor's and the device's id, such as 10de:26b9. */
  readonly model: string;
  readonly driver: string | undefined;
  /** 0 without SR-IOV. */
  readonly totalFunctions: number;
  /** The virtual functions that are enabled, in their order. */
  readonly functions: readonly PciAddress[];
}

export const VENDORS = { nvidia: '10de', intel: '8086', amd: '1002' } as const;

export function isMadeBy({ model }: Card, vendor: keyof typeof VENDORS): boolean {
  return model.startsWith(`${VENDORS[vendor]}:`);
}

const GPU_CLASS = /^0x(03|12)/;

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
    const enabled = Number(this.read(address, 'sriov_numvfs')) || 0;
    const functions = Array.from({ length: enabled }, (_, index) => this.linkedAddress(address, `virtfn${index}`));
    return {
      address,
      model: `${vendor}:${device}`,
      driver: this.driver(address),
      totalFunctions: Number(this.read(address, 'sriov_totalvfs')) || 0,
      functions: functions.filter((each) => each !== undefined),
    };
  }

  /** Undefined for anything but a virtual function. */
  physicalFunction(address: PciAddress): PciAddress | undefined {
    return this.linkedAddress(address, 'physfn');
  }

  driver(address: PciAddress): string | undefined {
    return this.linkedName(address, 'driver');
  }

  has(address: PciAddress, name = 'class'): boolean {
    return existsSync(`${this.paths.pciDevice(address)}/${name}`);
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

  private linkedName(address: PciAddress, link: string): string | undefined {
    const target = readLink(`${this.paths.pciDevice(address)}/${link}`);
    return target?.slice(target.lastIndexOf('/') + 1);
  }

  private linkedAddress(address: PciAddress, link: string): PciAddress | undefined {
    const name = this.linkedName(address, link);
    return name !== undefined && isPciAddress(name) ? name : undefined;
  }
}
