/** Changes to files that are atomic, and on disk by the time they return. PartlyDone means made, but not synced. */
import {
  fchmodSync,
  fchownSync,
  fsyncSync,
  renameSync,
  rmdirSync,
  type Stats,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { failureWhile, PartlyDone } from '../common/errors';
import { ensureDirectory, namesIn, unlessMissing, withOpenFile } from '../system/files';
import { processStatus } from '../system/processes';

export type Permissions = Pick<Stats, 'mode' | 'uid' | 'gid'>;

export interface WriteOptions {
  readonly permissions?: Permissions;
  /** Runs at the last moment before the file is replaced, and may throw to prevent that. */
  readonly beforeCommit: () => void;
}

/** A temporary file is named for its writer, so that a later one can tell whether it has been abandoned. */
const TEMPORARY = /^\.mdevctl\.(\d+)\.(\d+)\.tmp$/;
let ownTemporaryName: string | undefined;
const sweptDirectories = new Set<string>();

function temporaryPath(directory: string): string {
  ownTemporaryName ??= `.mdevctl.${process.pid}.${processStatus('self')?.startTime ?? 0}.tmp`;
  return `${directory}/${ownTemporaryName}`;
}

function sweepAbandonedFiles(directory: string): void {
  if (sweptDirectories.has(directory)) return;
  sweptDirectories.add(directory);
  for (const name of namesIn(directory)) {
    const [, pid, startTime] = TEMPORARY.exec(name) ?? [];
    if (pid === undefined) continue;
    // After a reboot, this very process may have the number and start time of the one that was cut off.
    const path = `${directory}/${name}`;
    if (path === temporaryPath(directory) || processStatus(Number(pid))?.startTime !== startTime) {
      unlessMissing(() => unlinkSync(path));
    }
  }
}

function syncDirectoryOf(path: string): void {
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

export function writeDurably(path: string, bytes: Buffer, { permissions, beforeCommit }: WriteOptions): void {
  sweepAbandonedFiles(dirname(path));
  const temporary = temporaryPath(dirname(path));
  try {
    writeNewFile(temporary, bytes, permissions);
    beforeCommit();
    renameSync(temporary, path);
  } catch (error) {
    unlessMissing(() => unlinkSync(temporary));
    throw error;
  }
  syncDirectoryOf(path);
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
