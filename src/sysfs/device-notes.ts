import { isJsonObject, type JsonObject } from '../common/json';
import { isUuid, type TypeId, type VfioId } from '../common/names';
import { disk } from '../system/disk';
import { namesIn } from '../system/files';
import type { Notes } from '../system/notes';
import type { SysfsPaths } from './paths';

/** What we know of a running device, and sysfs does not. */
export interface DeviceNote {
  /** The start of its GPU instance, under a driver that does not show it. */
  readonly placement?: number | undefined;
  /** Tells the command that handed it out, whose undo may come much later. */
  readonly token?: string | undefined;
  /** Release 1.6 kept a lease here. */
  readonly owner?: string | undefined;
  /** Release 1.6 kept here the VM for which libvirt's hook had started it. */
  readonly startedFor?: string | undefined;
}

/** A file under /run that is cut short, or is not ours, counts as empty. */
export function parseNote(text: string | undefined): JsonObject {
  try {
    const json: unknown = text === undefined ? undefined : JSON.parse(text);
    return isJsonObject(json) ? json : {};
  } catch {
    return {};
  }
}

export function textIn(value: unknown): string | undefined {
  return typeof value === 'string' ? value : undefined;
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
    const { identity, placement, token, owner, startedFor } = parseNote(this.notes.read(id));
    if (identity === undefined || identity !== this.identityOf(id, type)) return {};
    return {
      placement: typeof placement === 'number' ? placement : undefined,
      token: textIn(token),
      owner: textIn(owner),
      startedFor: textIn(startedFor),
    };
  }

  /** The note as it was written, whether or not its device is still there. */
  raw(id: VfioId): JsonObject {
    return parseNote(this.notes.read(id));
  }

  /** A key that is undefined is taken out. */
  add(id: VfioId, type: TypeId | undefined, note: DeviceNote): void {
    const merged = { ...this.read(id, type), ...note };
    if (Object.values(merged).every((value) => value === undefined)) this.forget(id);
    else this.notes.write(id, JSON.stringify({ identity: this.identityOf(id, type), ...merged }));
  }

  forget(id: VfioId): void {
    this.notes.remove(id);
  }

  /** Differs for each vGPU that has this id in turn. A VF outlives the type on it, and its entry under vfio-dev does not. */
  identityOf(id: VfioId, type: TypeId | undefined): string {
    const device = this.paths.vfioDevice(id);
    const isItself = isUuid(id) || type === undefined;
    const [own] = isItself ? [device] : namesIn(`${device}/vfio-dev`).map((name) => `${device}/vfio-dev/${name}`);
    return `${type} ${own && disk.status(own)?.ino}`;
  }
}
