import { Failure } from '../common/errors';
import { isJsonObject } from '../common/json';
import { isUuid, type TypeId, type VfioId } from '../common/names';
import { disk } from '../system/disk';
import { namesIn } from '../system/files';
import type { Notes } from '../system/notes';
import type { SysfsPaths } from './paths';

/** What we know of a running device, and sysfs does not. */
export interface DeviceNote {
  /** Who has the lease on it. */
  readonly owner?: string | undefined;
  /** The VM for which libvirt's hook started it. */
  readonly startedFor?: string | undefined;
  /** The start of its MIG instance, under a driver that does not show it. */
  readonly placement?: number | undefined;
}

function parseNote(text: string | undefined): Readonly<Record<string, unknown>> {
  try {
    const json: unknown = JSON.parse(text ?? '');
    return isJsonObject(json) ? json : {};
  } catch {
    return {};
  }
}

/** A note ends with its device. Others may remove that and make another with the same id, so a note names its inode. */
export class DeviceNotes {
  constructor(
    private readonly notes: Notes,
    private readonly paths: SysfsPaths,
  ) {}

  /** Those that have a note, which may be stale. */
  ids(): Set<string> {
    return new Set(this.notes.names());
  }

  /** For the device that runs now with this id and type. */
  read(id: VfioId, type: TypeId | undefined): DeviceNote {
    const { identity, owner, startedFor, placement } = parseNote(this.notes.read(id));
    if (identity !== this.identityOf(id, type)) return {};
    const text = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
    return {
      owner: text(owner),
      startedFor: text(startedFor),
      placement: typeof placement === 'number' ? placement : undefined,
    };
  }

  add(id: VfioId, type: TypeId | undefined, note: DeviceNote): void {
    if (Object.values(note).every((value) => value === undefined)) return;
    const text = JSON.stringify({ identity: this.identityOf(id, type), ...this.read(id, type), ...note });
    this.notes.write(id, text);
    if (note.owner !== undefined && this.notes.read(id) !== text) {
      throw new Failure(`the lease on ${id} cannot be recorded under /run`, 'Check that /run can be written.');
    }
  }

  forget(id: VfioId): void {
    this.notes.remove(id);
  }

  /** A function outlives its vGPU, and its entry under vfio-dev does not. */
  private identityOf(id: VfioId, type: TypeId | undefined): string {
    const device = this.paths.vfioDevice(id);
    const [own] = isUuid(id) ? [device] : namesIn(`${device}/vfio-dev`).map((name) => `${device}/vfio-dev/${name}`);
    return `${type} ${own && disk.status(own)?.ino}`;
  }
}
