import { closeSync, constants, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { errorCode, failureWhile, isMissing } from '../common/errors';
import { disk } from './disk';

/** Runs a file operation on something that may be absent, or may vanish at any moment. */
export function unlessMissing<Result>(operation: () => Result): Result | undefined {
  try {
    return operation();
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

/** `mode` is of the kind that access(2) takes. */
export function isAccessible(path: string, mode = constants.R_OK): boolean {
  try {
    disk.access(path, mode);
    return true;
  } catch {
    return false;
  }
}

/** For a file that may be absent, for root alone, or shown by its driver only at times. */
export function textIfReadable(path: string): string | undefined {
  try {
    return disk.text(path);
  } catch {
    return undefined;
  }
}

export function withOpenFile<Result>(
  path: string,
  flags: number | string,
  use: (descriptor: number) => Result,
  modeIfCreated?: number,
): Result {
  const descriptor = openSync(path, flags, modeIfCreated);
  try {
    return use(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** A directory and those above it, as far as they do not exist. Innermost first. */
export function missingDirectories(path: string): string[] {
  return existsSync(path) ? [] : [path, ...missingDirectories(dirname(path))];
}

/** `mode` is for the innermost. Node's own recursion reports a read-only file system as "no such file or directory". */
export function ensureDirectory(path: string, mode = 0o755): void {
  for (const directory of missingDirectories(path).toReversed()) {
    try {
      mkdirSync(directory, directory === path ? mode : 0o755);
    } catch (error) {
      // Another command may have just made it.
      if (errorCode(error) !== 'EEXIST') throw error;
    }
  }
}

function listing(path: string, read: () => string[]): string[] {
  try {
    return unlessMissing(read) ?? [];
  } catch (error) {
    throw failureWhile(`cannot list ${path}`, error);
  }
}

/** The names in a directory, in no promised order. A missing directory is empty. */
export function namesIn(path: string): string[] {
  return listing(path, () => disk.names(path));
}

/**
 * The same in the directory's own order, which is slower to get.
 *
 * Upstream visits devices in this order. Doing the same means that a parent with too little room brings up the same
 * devices after a switch, and that scripts are asked for their capabilities with the same UUID.
 */
export function namesInDirectoryOrder(path: string): string[] {
  return listing(path, () => disk.namesInOrder(path));
}

/** The path that a file of the host has on this machine. */
export function underRoot(root: string, relative: string): string {
  return `${root.replace(/\/+$/, '')}/${relative}`;
}
