import { closeSync, opendirSync, openSync, readdirSync } from 'node:fs';
import { failureWhile, isMissing } from '../common/errors';

/** Runs a file operation on something that may be absent, or may vanish at any moment. */
export function unlessMissing<Result>(operation: () => Result): Result | undefined {
  try {
    return operation();
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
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

function listing(path: string, read: () => string[]): string[] {
  try {
    return unlessMissing(read) ?? [];
  } catch (error) {
    throw failureWhile(`cannot list ${path}`, error);
  }
}

/** The names in a directory, in no promised order. A missing directory is empty. */
export function namesIn(path: string): string[] {
  return listing(path, () => readdirSync(path));
}

/**
 * The same in the directory's own order, which is slower to get.
 *
 * Upstream visits devices in this order. Doing the same means that a parent with too little room brings up the same
 * devices after a switch, and that scripts are asked for their capabilities with the same UUID.
 */
export function namesInDirectoryOrder(path: string): string[] {
  return listing(path, () => {
    const names: string[] = [];
    const directory = opendirSync(path);
    try {
      for (let entry = directory.readSync(); entry; entry = directory.readSync()) names.push(entry.name);
    } finally {
      directory.closeSync();
    }
    return names;
  });
}
