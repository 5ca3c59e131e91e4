import { constants, writeSync } from 'node:fs';
import type { Attribute, RunningDevice } from '../common/device';
import type { Log } from '../common/log';
import type { Uuid } from '../common/names';
import { withOpenFile } from '../system/files';
import type { SysfsPaths } from './paths';

/** The three writes that sysfs acts on. Each fails with the error code that the kernel would give. */
export interface Kernel {
  create(device: RunningDevice): Promise<void> | void;
  setAttribute(device: RunningDevice, attribute: Attribute): void;
  remove(uuid: Uuid): Promise<void> | void;
}

export class RealKernel implements Kernel {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly log: Log,
  ) {}

  create({ uuid, parent, type }: RunningDevice): void {
    this.store(`${this.paths.type(parent, type)}/create`, uuid);
  }

  /** An empty write never reaches a driver, and NVIDIA's drops the last byte. A second newline would spoil a number. */
  setAttribute({ uuid }: RunningDevice, { name, value }: Attribute): void {
    this.store(`${this.paths.device(uuid)}/${name}`, value.endsWith('\n') ? value : `${value}\n`);
  }

  remove(uuid: Uuid): void {
    this.store(`${this.paths.device(uuid)}/remove`, '1');
  }

  private store(path: string, text: string): void {
    this.log.debug(`writing ${JSON.stringify(text)} to ${path}`);
    // With O_CREAT, sysfs would report a missing file as EACCES.
    // A second write would reach the driver as a second value.
    const taken = withOpenFile(path, constants.O_WRONLY, (descriptor) => writeSync(descriptor, text));
    if (taken < Buffer.byteLength(text.trimEnd())) this.log.warn(`the driver took only ${taken} bytes at ${path}`);
  }
}
