/** A report's files, answering in place of the disk. None of them is ever written out, so no path leads anywhere else. */
import { constants } from 'node:fs';
import { Failure } from '../../common/errors';
import type { Disk, FileStatus } from '../../system/disk';
import { HOOK_TEXT } from '../../vms/hook';
import type { DetailedEntry, Entry, Recording } from '../format';

/** As in Linux. */
const MOST_LINKS = 40;

const CAUSES = {
  EACCES: 'permission denied',
  EINVAL: 'invalid argument',
  EISDIR: 'illegal operation on a directory',
  ELOOP: 'too many symbolic links encountered',
  ENODATA: 'the report does not hold it',
  ENOENT: 'no such file or directory',
  ENOTDIR: 'not a directory',
};

function systemError(code: keyof typeof CAUSES): Error {
  return recordedError({ code, cause: CAUSES[code] });
}

function recordedError({ code, cause }: NonNullable<DetailedEntry['failure']>): Error {
  return code === undefined ? new Failure(cause) : Object.assign(new Error(`${code}: ${cause}`), { code });
}

function bytesOf({ entries, failure, text, base64, is_current_hook }: DetailedEntry): Buffer | string {
  if (entries) throw systemError('EISDIR');
  if (failure) throw recordedError(failure);
  if (is_current_hook) return HOOK_TEXT;
  if (base64 !== undefined) return Buffer.from(base64, 'base64');
  if (text === undefined) throw systemError('ENODATA');
  return text;
}

function statusOf({ entries, link, text, base64, inode = 0, mode, size, modified_ms = 0 }: DetailedEntry): FileStatus {
  return {
    ino: inode,
    mode: mode ?? (entries ? 0o755 : 0o644),
    size: size ?? (base64 === undefined ? Buffer.byteLength(text ?? '') : Buffer.byteLength(base64, 'base64')),
    mtimeMs: modified_ms,
    isDirectory: () => entries !== undefined,
    isSymbolicLink: () => link !== undefined,
    isFile: () => entries === undefined && link === undefined,
  };
}

/** An entry, and the way to it without links. */
interface Place {
  readonly entry: DetailedEntry;
  readonly path: string;
  readonly above?: Place;
}

export class RecordedDisk implements Disk {
  private readonly top: Place;

  constructor(
    private readonly root: string,
    private readonly recording: Pick<Recording, 'files' | 'shared' | 'machine'>,
  ) {
    this.top = { entry: recording.files, path: root };
  }

  exists(path: string): boolean {
    try {
      return this.lookUp(path, true) !== undefined;
    } catch {
      return false;
    }
  }

  access(path: string, wanted: number): void {
    const { entry } = this.find(path);
    const isDenied =
      (wanted & constants.R_OK && entry.failure?.code === 'EACCES') ||
      (wanted & constants.W_OK && !this.recording.machine.is_root) ||
      (wanted & constants.X_OK && (statusOf(entry).mode & 0o111) === 0);
    if (isDenied) throw systemError('EACCES');
  }

  text(path: string): string {
    return bytesOf(this.find(path).entry).toString();
  }

  readInto(path: string, buffer: Buffer): number {
    return Buffer.from(bytesOf(this.find(path).entry)).copy(buffer);
  }

  names(path: string): string[] {
    return this.namesInOrder(path).sort();
  }

  namesInOrder(path: string): string[] {
    const { entry } = this.find(path);
    if (!entry.entries) throw systemError(Object.keys(entry).length === 0 ? 'ENODATA' : 'ENOTDIR');
    if (entry.failure) throw recordedError(entry.failure);
    return Object.keys(entry.entries);
  }

  link(path: string): string {
    const { link } = this.find(path, false).entry;
    if (link === undefined) throw systemError('EINVAL');
    return link.startsWith('/') ? this.root + link : link;
  }

  realPath(path: string): string {
    return this.find(path).path;
  }

  status(path: string): FileStatus | undefined {
    const place = this.lookUp(path, true);
    return place && statusOf(place.entry);
  }

  linkStatus(path: string): FileStatus | undefined {
    const place = this.lookUp(path, false);
    return place && statusOf(place.entry);
  }

  private find(path: string, followsLast = true): Place {
    const place = this.lookUp(path, followsLast);
    if (!place) throw systemError('ENOENT');
    return place;
  }

  /** Goes through a path as the kernel does in a chroot. Undefined where a name is missing. */
  private lookUp(path: string, followsLast: boolean): Place | undefined {
    const ahead = path.slice(this.root.length).split('/').reverse();
    let place: Place | undefined = this.top;
    let links = 0;
    for (let name = ahead.pop(); name !== undefined; name = ahead.pop()) {
      if (name === '' || name === '.') continue;
      const next: Place | undefined = name === '..' ? (place.above ?? place) : this.childOf(place, name);
      if (!next) return undefined;
      const { link } = next.entry;
      if (link === undefined || (ahead.length === 0 && !followsLast)) {
        place = next;
        continue;
      }
      if (++links > MOST_LINKS) throw systemError('ELOOP');
      if (link.startsWith('/')) place = this.top;
      ahead.push(...link.split('/').reverse());
    }
    return place;
  }

  private childOf(above: Place, name: string): Place | undefined {
    const { entries, failure } = above.entry;
    if (!entries) throw systemError(Object.keys(above.entry).length === 0 ? 'ENODATA' : 'ENOTDIR');
    if (Object.hasOwn(entries, name)) {
      return { entry: this.detailed(entries[name] ?? null), path: `${above.path}/${name}`, above };
    }
    if (failure) throw recordedError(failure);
    return undefined;
  }

  private detailed(entry: Entry): DetailedEntry {
    if (typeof entry === 'string') return { text: entry };
    return (entry?.shared === undefined ? entry : this.recording.shared[entry.shared]) ?? {};
  }
}
