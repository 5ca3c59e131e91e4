import type { VfioId } from '../common/names';
import type { Notes } from '../system/notes';

/**
 * Marks a device from just before its creation until its last attribute is written. After SIGKILL, nothing in sysfs
 * tells a half-configured device from a good one. The marks share the locks' directory, and go with it at reboot.
 */
export class UnfinishedStarts {
  constructor(private readonly notes: Notes) {}

  /** Whether a start was killed between creating and configuring the device, or is at that point now. */
  has(id: VfioId): boolean {
    return this.notes.has(`${id}.starting`);
  }

  ids(): Set<string> {
    return new Set(
      this.notes.names().flatMap((name) => (name.endsWith('.starting') ? name.slice(0, -'.starting'.length) : [])),
    );
  }

  mark(id: VfioId): void {
    this.notes.write(`${id}.starting`, '');
  }

  clear(id: VfioId): void {
    this.notes.remove(`${id}.starting`);
  }
}
