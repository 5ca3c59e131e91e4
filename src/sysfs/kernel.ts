import { constants, writeSync } from 'node:fs';
import type { Attribute, RunningDevice } from '../common/device';
import { errorCode } from '../common/errors';
import type { Log } from '../common/log';
import type { PciAddress, Uuid } from '../common/names';
import { withOpenFile } from '../system/files';
import type { SysfsPaths } from './paths';

/** The writes that sysfs acts on. Each fails with the error code that the kernel would give. */
export interface Kernel {
  create(device: RunningDevice): Promise<void>;
  setAttribute(device: RunningDevice, attribute: Attribute): Promise<void>;
  remove(uuid: Uuid): Promise<void>;
  setPciAttribute(address: PciAddress, name: string, value: string): Promise<void>;
  /** Without a `driver`, the kernel chooses one. */
  bind(address: PciAddress, driver: string | undefined): Promise<void>;
}

/** Stands in for the drivers behind a tree of plain files. */
export type Simulation = { [Write in keyof Kernel]: (...args: Parameters<Kernel[Write]>) => Promise<void> | void };

/** Logs each write and the answer to it, so that a report from real hardware can become a test. */
export class SysfsKernel implements Kernel {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly log: Log,
    private readonly simulation?: Simulation,
  ) {}

  create(device: RunningDevice): Promise<void> {
    const path = `${this.paths.type(device.parent, device.type)}/create`;
    return this.store(path, device.uuid, (simulation) => simulation.create(device));
  }

  /** An empty write never reaches a driver, and NVIDIA's drops the last byte. A second newline would spoil a number. */
  setAttribute(device: RunningDevice, attribute: Attribute): Promise<void> {
    const { name, value } = attribute;
    const line = value.endsWith('\n') ? value : `${value}\n`;
    return this.store(`${this.paths.device(device.uuid)}/${name}`, line, (simulation) =>
      simulation.setAttribute(device, attribute),
    );
  }

  remove(uuid: Uuid): Promise<void> {
    return this.store(`${this.paths.device(uuid)}/remove`, '1', (simulation) => simulation.remove(uuid));
  }

  setPciAttribute(address: PciAddress, name: string, value: string): Promise<void> {
    const path = `${this.paths.pciDevice(address)}/${name}`;
    return this.store(path, `${value}\n`, (simulation) => simulation.setPciAttribute(address, name, value));
  }

  bind(address: PciAddress, driver: string | undefined): Promise<void> {
    const path = `${this.paths.sys}/bus/pci/${driver === undefined ? 'drivers_probe' : `drivers/${driver}/bind`}`;
    return this.store(path, `${address}\n`, (simulation) => simulation.bind(address, driver));
  }

  private async store(
    path: string,
    text: string,
    simulate: (simulation: Simulation) => Promise<void> | void,
  ): Promise<void> {
    this.log.debug(`writing ${JSON.stringify(text)} to ${path}`);
    try {
      await (this.simulation ? simulate(this.simulation) : this.write(path, text));
    } catch (error) {
      this.log.debug(`the kernel answered ${errorCode(error)}`);
      throw error;
    }
  }

  private write(path: string, text: string): void {
    // With O_CREAT, sysfs would report a missing file as EACCES.
    // A second write would reach the driver as a second value.
    const taken = withOpenFile(path, constants.O_WRONLY | constants.O_TRUNC, (descriptor) =>
      writeSync(descriptor, text),
    );
    if (taken < Buffer.byteLength(text.trimEnd())) this.log.warn(`the driver took only ${taken} bytes at ${path}`);
  }
}
