/** The three ways to change a stored file. Each returns a function that puts back exactly what was there. */
import { lstatSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Failure, failureWhile } from '../common/errors';
import { namesIn, unlessMissing } from '../system/files';
import { createDirectory, linkDurably, type Permissions, removeDurably, writeDurably } from './durable';
import { readStoredFile } from './read';

export type Revert = () => void;

function bytesAt(path: string): Buffer | undefined {
  try {
    return readStoredFile(path);
  } catch {
    return undefined;
  }
}

/** Our locks do not bind other tools, nor the scripts that we run, so a write looks once more before it replaces. */
function expectBytes(path: string, expected: Buffer | undefined): void {
  const found = bytesAt(path);
  if (found && expected ? found.equals(expected) : found === expected) return;
  throw new Failure(
    'a script or another program changed it while this command ran',
    'That change was kept. Look at it with `mdevctl list --defined --verbose`, then try again.',
  );
}

function cannotRevert(path: string): Revert {
  return () => {
    throw new Failure(`${path} could not be read, so there is no copy to put back`);
  };
}

/** Runs a change to `path`, and names the path in any error from it or from reverting it. */
function naming(verb: string, path: string, change: () => Revert): Revert {
  const run = <Result>(doing: string, step: () => Result): Result => {
    try {
      return step();
    } catch (error) {
      throw failureWhile(`cannot ${doing} ${path}`, error);
    }
  };
  const revert = run(verb, change);
  return () => run('restore', revert);
}

function writeWhereNoneIs(path: string, bytes: Buffer, permissions?: Permissions): void {
  const beforeCommit = (): void => {
    if (lstatSync(path, { throwIfNoEntry: false })) expectBytes(path, undefined);
  };
  writeDurably(path, bytes, { permissions, beforeCommit });
}

export function createFile(path: string, bytes: Buffer): Revert {
  return naming('write', path, () => {
    const newDirectories = createDirectory(dirname(path));
    writeWhereNoneIs(path, bytes);
    return () => {
      unlessMissing(() => removeDurably(path, false));
      for (const directory of newDirectories) if (namesIn(directory).length === 0) removeDurably(directory, true);
    };
  });
}

/** The file that a link leads to, even if it is yet to exist. A link to anything but a file is itself replaced. */
function writeTarget(path: string): string {
  if (!unlessMissing(() => lstatSync(path))?.isSymbolicLink()) return path;
  try {
    const stats = unlessMissing(() => statSync(path));
    if (stats) return stats.isFile() ? realpathSync.native(path) : path;
    return resolve(realpathSync.native(dirname(path)), readlinkSync(path));
  } catch {
    return path;
  }
}

function overwrite(path: string, expected: Buffer | undefined, bytes: Buffer): void {
  const target = writeTarget(path);
  const stats = unlessMissing(() => lstatSync(target));
  const beforeCommit = (): void => {
    expectBytes(path, expected);
    if (stats?.isDirectory()) removeDurably(target, true);
  };
  writeDurably(target, bytes, { permissions: stats?.isFile() ? stats : undefined, beforeCommit });
}

/** `before` is what the caller read, on which the new bytes are based. */
export function replaceFile(path: string, before: Buffer | undefined, bytes: Buffer): Revert {
  return naming('write', path, () => {
    overwrite(path, before, bytes);
    return before ? () => overwrite(path, bytes, before) : cannotRevert(path);
  });
}

export function removeFile(path: string): Revert {
  return naming('remove', path, () => {
    const stats = unlessMissing(() => lstatSync(path));
    if (!stats) return () => undefined;
    const link = stats.isSymbolicLink() ? readlinkSync(path) : undefined;
    const bytes = bytesAt(path);
    removeDurably(path, stats.isDirectory());
    if (link !== undefined) return () => linkDurably(path, link);
    return bytes ? () => writeWhereNoneIs(path, bytes, stats) : cannotRevert(path);
  });
}
