/** The files of a report, as they are gathered. Every path is relative to the host's root. */
import { isUtf8 } from 'node:buffer';
import { basename, dirname } from 'node:path';
import { causeOf, errorCode, Failure } from '../common/errors';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { memoized } from '../common/memo';
import { oneLine, printable } from '../common/text';
import { disk, type FileStatus } from '../system/disk';
import type { DetailedEntry, Entry } from './format';

type Directory = DetailedEntry & { entries: Record<string, Entry> };

/** Without a prototype, so that any name can be an entry. */
export function newDirectory(): Directory {
  return { entries: Object.create(null) as Record<string, Entry> };
}

function isAbsent(error: unknown): boolean {
  return errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR';
}

/** What the driver answers for the parameters or the placement of a VF that has no vGPU. */
const NO_VGPU = 'ENXIO';

const scratch = memoized(() => Buffer.allocUnsafeSlow(DEFINITION_BYTES + 1));

export class Tree {
  readonly top = newDirectory();
  readonly shared: DetailedEntry[] = [];
  /** What could not be read, and why. */
  readonly unread: string[] = [];
  private readonly sharedIndexes = new Map<string, number>();
  private linkCount = 0;

  constructor(readonly root: string) {}

  pathOf(path: string): string {
    return this.root === '/' ? `/${path}` : `${this.root}/${path}`;
  }

  /** The directory's entry, which is made if need be. */
  directory(path: string): Directory {
    let directory = this.top;
    for (const name of path === '' ? [] : path.split('/')) {
      const entry = directory.entries[name];
      const isDirectory = typeof entry === 'object' && entry?.entries !== undefined;
      directory = isDirectory ? (entry as Directory) : (directory.entries[name] = newDirectory());
    }
    return directory;
  }

  put(path: string, entry: Entry | undefined): void {
    const slash = path.lastIndexOf('/');
    if (entry !== undefined) this.directory(path.slice(0, Math.max(slash, 0))).entries[path.slice(slash + 1)] = entry;
  }

  /** Both paths are in one directory. */
  rename(from: string, to: string): void {
    if (from === to) return;
    const { entries } = this.directory(dirname(from));
    this.put(to, entries[basename(from)]);
    delete entries[basename(from)];
  }

  /** Keeps one copy of a directory that many others are the same as. */
  share(directory: DetailedEntry): DetailedEntry {
    const key = JSON.stringify(directory);
    if (!this.sharedIndexes.has(key)) this.sharedIndexes.set(key, this.shared.push(directory) - 1);
    return { shared: this.sharedIndexes.get(key) ?? 0 };
  }

  failure(path: string, error: unknown): NonNullable<DetailedEntry['failure']> {
    const failure = { code: errorCode(error), cause: printable(oneLine(causeOf(error))) };
    if (failure.code !== NO_VGPU) this.unread.push(`/${path}: ${failure.cause}`);
    return failure;
  }

  /** What `read` gives, or else its failure as the entry of `path`. Undefined if there is no such file. */
  attempt(path: string, read: () => Entry | undefined): Entry | undefined {
    try {
      return read();
    } catch (error) {
      return isAbsent(error) ? undefined : { failure: this.failure(path, error) };
    }
  }

  /** The names in a directory. Records that it is there, or why it cannot be listed. */
  list(path: string, { inDirectoryOrder = false } = {}): string[] {
    try {
      const names = inDirectoryOrder ? disk.namesInOrder(this.pathOf(path)) : disk.names(this.pathOf(path));
      this.directory(path);
      return names;
    } catch (error) {
      if (!isAbsent(error)) this.directory(path).failure = this.failure(path, error);
      return [];
    }
  }

  /** Good until the next call. */
  bytes(path: string): Buffer {
    const length = disk.readInto(this.pathOf(path), scratch());
    if (length > DEFINITION_BYTES) throw new Failure(`it is larger than ${sizeLimit(DEFINITION_BYTES)}`);
    return scratch().subarray(0, length);
  }

  /** For a file that is read before it is recorded. */
  bytesOrError(path: string): Buffer | Error {
    try {
      return Buffer.from(this.bytes(path));
    } catch (error) {
      return error as Error;
    }
  }

  /**
   * Records a file outside sysfs under the name `as`, with what `content` makes of it. Where a link leads is nobody's
   * business, so its target gets a number for a name.
   */
  copy(path: string, as: string, content: (status: FileStatus) => Entry): void {
    const full = this.pathOf(path);
    let isLink = false;
    const entry = this.attempt(as, () => {
      const own = disk.linkStatus(full);
      isLink = own?.isSymbolicLink() === true;
      const status = isLink ? disk.status(full) : own;
      return status && content(status);
    });
    if (!isLink) return this.put(as, entry);
    const target = `linked/${++this.linkCount}`;
    this.put(as, { link: `/${target}` });
    this.put(target, entry);
  }
}

export function fileOf(bytes: Buffer): Entry {
  return isUtf8(bytes) ? bytes.toString() : { base64: bytes.toString('base64') };
}
