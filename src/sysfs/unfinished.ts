import { existsSync, unlinkSync, writeFileSync } from 'node:fs';
import { failureWhile } from '../common/errors';
import type { Uuid } from '../common/names';
import { unlessMissing } from '../system/files';

/**
 * Marks a device from just before its creation until its last attribute is written. After SIGKILL, nothing in sysfs
 * tells a half-configured device from a good one. The marks share the locks' directory, and go with it at reboot.
 */
export class UnfinishedStarts {
  constructor(private readonly directory: string) {}

  has(uuid: Uuid): boolean {
    return existsSync(this.path(uuid));
  }

  mark(uuid: Uuid): void {
    try {
      writeFileSync(this.path(uuid), '', { mode: 0o600 });
    } catch (error) {
      throw failureWhile(`cannot write ${this.path(uuid)}`, error);
    }
  }

  clear(uuid: Uuid): void {
    unlessMissing(() => unlinkSync(this.path(uuid)));
  }

  private path(uuid: Uuid): string {
    return `${this.directory}/${uuid}.starting`;
  }
}
