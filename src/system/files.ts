import { opendirSync } from 'node:fs';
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

/**
 * The names in a directory, in the directory's own order. A missing directory is empty.
 *
 * Upstream visits devices in this order. Doing the same means that a parent with too little room brings up the same
 * devices after a switch, and that scripts are asked for their capabilities with the same UUID.
 */
export function namesIn(path: string): string[] {
  const names: string[] = [];
  try {
    const directory = opendirSync(path, { bufferSize: 512 });
    try {
      for (let entry = directory.readSync(); entry; entry = directory.readSync()) names.push(entry.name);
    } finally {
      directory.closeSync();
    }
  } catch (error) {
    if (!isMissing(error)) throw failureWhile(`cannot list ${path}`, error);
  }
  return names;
}
