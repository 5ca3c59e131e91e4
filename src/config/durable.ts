/** Changes to files that are atomic, and on disk by the time they return. PartlyDone means made, but not synced. */
import {
  closeSync,
  constants,
  fchmodSync,
  fchownSync,
  fsync,
  fsyncSync,
  openSync,
  renameSync,
  rmdirSync,
  type Stats,
  statSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { errorCode, failureWhile, PartlyDone } from '../common/errors';
import { ensureDirectory, isAccessible, namesIn, unlessMissing, withOpenFile } from '../system/files';
import { processStatus } from '../system/processes';

export type Permissions = Pick<Stats, 'mode' | 'uid' | 'gid'>;

export interface WriteOptions {
  readonly permissions?: Permissions;
  /** Where to write the temporary file, if it comes out the same there as beside its target. */
  readonly staging?: string | undefined;
  /** Runs at the last moment before the file is replaced, and may throw to prevent that. */
  readonly beforeCommit: () => void;
}

/** A temporary file is named for its writer, so that a later one can tell whether it has been abandoned. */
const TEMPORARY = /^\.mdevctl\.(\d+)\.(\d+)(?:-\d+)?\.tmp$/;
let ownName: string | undefined;
const sweptDirectories = new Set<string>();

function temporaryPath(directory: string, suffix = ''): string {
  ownName ??= `.mdevctl.${process.pid}.${processStatus('self')?.startTime ?? 0}`;
  return `${directory}/${ownName}${suffix}.tmp`;
}

function sweepAbandonedFiles(directory: string): void {
  if (sweptDirectories.has(directory)) return;
  sweptDirectories.add(directory);
  for (const name of namesIn(directory)) {
    const [, pid, startTime] = TEMPORARY.exec(name) ?? [];
    if (pid === undefined) continue;
    // After a reboot, this very process may have the number and start time of the one that was cut off.
    const path = `${directory}/${name}`;
    if (Number(pid) === process.pid || processStatus(Number(pid))?.startTime !== startTime) {
      unlessMissing(() => unlinkSync(path));
    }
  }
}

export function syncDirectoryOf(path: string): void {
  try {
    withOpenFile(dirname(path), 'r', fsyncSync);
  } catch (error) {
    const { reason, advice } = failureWhile(`syncing ${dirname(path)} failed`, error);
    throw new PartlyDone(reason, advice);
  }
}

export function createDirectory(path: string): void {
  ensureDirectory(path);
  syncDirectoryOf(path);
}

function writeNewFile(path: string, bytes: Buffer, permissions: Permissions | undefined): void {
  const fill = (descriptor: number): void => {
    writeFileSync(descriptor, bytes);
    if (permissions) {
      fchownSync(descriptor, permissions.uid, permissions.gid);
      fchmodSync(descriptor, permissions.mode & 0o7777);
    }
    fsyncSync(descriptor);
  };
  withOpenFile(path, 'wx', fill, permissions ? 0o600 : 0o644);
}

const SET_GROUP_ID = 0o2000;

function canStageFor(directory: string, staging: string): boolean {
  if (!isAccessible(staging, constants.R_OK | constants.W_OK)) return false;
  const [here, there] = [statSync(directory), statSync(staging)];
  // With that bit, a new file takes the group of the directory in which it is made.
  return here.dev === there.dev && ((here.mode | there.mode) & SET_GROUP_ID) === 0;
}

function writeThrough(
  directory: string,
  path: string,
  bytes: Buffer,
  { permissions, beforeCommit }: WriteOptions,
): void {
  sweepAbandonedFiles(directory);
  const temporary = temporaryPath(directory);
  try {
    writeNewFile(temporary, bytes, permissions);
    beforeCommit();
    renameSync(temporary, path);
  } catch (error) {
    unlessMissing(() => unlinkSync(temporary));
    throw error;
  }
}

export function writeDurably(path: string, bytes: Buffer, options: WriteOptions): void {
  const directory = dirname(path);
  const { staging } = options;
  sweepAbandonedFiles(directory);
  try {
    writeThrough(staging !== undefined && canStageFor(directory, staging) ? staging : directory, path, bytes, options);
  } catch (error) {
    // A rename cannot cross a bind mount, even within one file system.
    if (errorCode(error) !== 'EXDEV') throw error;
    writeThrough(directory, path, bytes, options);
  }
  syncDirectoryOf(path);
}

export interface NewFile {
  readonly path: string;
  readonly bytes: Buffer;
}

/** Leaves room under the usual limit of 1024 open files. */
const MOST_OPEN = 256;

/** Syncs that overlap share the disk's flushes. */
async function writeNewFiles(files: readonly NewFile[]): Promise<void> {
  const descriptors: number[] = [];
  try {
    for (const { path, bytes } of files) {
      const descriptor = openSync(path, 'wx', 0o644);
      descriptors.push(descriptor);
      writeFileSync(descriptor, bytes);
    }
    const errors = await Promise.all(
      descriptors.map((descriptor) => new Promise<Error | null>((done) => fsync(descriptor, done))),
    );
    const error = errors.find((each) => each !== null);
    if (error) throw error;
  } finally {
    for (const descriptor of descriptors) closeSync(descriptor);
  }
}

/** Each file is synced before it gets its name, as in `writeDurably`. Syncing their directories is left to the caller. */
export async function writeAll(
  files: readonly NewFile[],
  commit: (path: string, rename: () => void) => void,
): Promise<void> {
  const staged = files.map(({ path, bytes }, index) => ({
    target: path,
    path: temporaryPath(dirname(path), `-${index}`),
    bytes,
  }));
  let committed = 0;
  try {
    for (const directory of new Set(files.map(({ path }) => dirname(path)))) sweepAbandonedFiles(directory);
    for (let from = 0; from < staged.length; from += MOST_OPEN) {
      await writeNewFiles(staged.slice(from, from + MOST_OPEN));
    }
    for (const { target, path } of staged) {
      commit(target, () => renameSync(path, target));
      committed++;
    }
  } finally {
    for (const { path } of staged.slice(committed)) unlessMissing(() => unlinkSync(path));
  }
}

export function linkDurably(path: string, target: string): void {
  symlinkSync(target, path);
  syncDirectoryOf(path);
}

/** Removes a file, a link or an empty directory. */
export function removeDurably(path: string, isDirectory: boolean): void {
  if (isDirectory) {
    rmdirSync(path);
  } else {
    sweepAbandonedFiles(dirname(path));
    unlinkSync(path);
  }
  syncDirectoryOf(path);
}
