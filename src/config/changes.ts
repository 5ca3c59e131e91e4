/** The ways to change a stored file. Each returns a function that puts back exactly what was there. */
import { lstatSync, readlinkSync, realpathSync, type Stats, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Failure, failureWhile, PartlyDone } from '../common/errors';
import { counted } from '../common/text';
import { missingDirectories, namesIn, unlessMissing } from '../system/files';
import {
  createDirectory,
  linkDurably,
  type NewFile,
  removeDurably,
  syncDirectoryOf,
  writeAll,
  writeDurably,
  type WriteOptions,
} from './durable';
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

function succeeds(revert: Revert): boolean {
  try {
    revert();
    return true;
  } catch (error) {
    // A directory that could not be synced for the change cannot be for its reversal either.
    return error instanceof PartlyDone;
  }
}

/** Makes a change. One that cannot be synced is taken back, so that a failure means that nothing changed. */
function revertible(change: () => void, revert: Revert): Revert {
  try {
    change();
    return revert;
  } catch (error) {
    if (!(error instanceof PartlyDone)) throw error;
    if (succeeds(revert)) throw new Failure(error.reason, error.advice);
    throw failureWhile('the change was made, but may not survive a power cut', error);
  }
}

/** Names `path` in any error from a change or from reverting it. */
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

function expectNone(path: string): void {
  if (lstatSync(path, { throwIfNoEntry: false })) expectBytes(path, undefined);
}

function writeWhereNoneIs(path: string, bytes: Buffer, options: Omit<WriteOptions, 'beforeCommit'>): void {
  writeDurably(path, bytes, { ...options, beforeCommit: () => expectNone(path) });
}

/** The directories are innermost first, and go only if they are empty. */
function removeCreated(paths: readonly string[], directories: readonly string[]): void {
  for (const path of paths) unlessMissing(() => removeDurably(path, false));
  for (const directory of directories) {
    if (namesIn(directory).length === 0) unlessMissing(() => removeDurably(directory, true));
  }
}

export function createFile(path: string, bytes: Buffer, staging?: string): Revert {
  const newDirectories = missingDirectories(dirname(path));
  const create = (): void => {
    newDirectories.toReversed().forEach(createDirectory);
    writeWhereNoneIs(path, bytes, { staging });
  };
  return naming('write', path, () => revertible(create, () => removeCreated([path], newDirectories)));
}

/** As durable as creating them one by one, and several times as fast. It makes all of them or none. */
export async function createFiles(files: readonly NewFile[]): Promise<Revert> {
  const onePerDirectory = new Map(files.map(({ path }) => [dirname(path), path]));
  const missing = [...onePerDirectory.keys()].flatMap(missingDirectories);
  const newDirectories = [...new Set(missing)].sort().reverse();
  const created: string[] = [];
  const revert = (): void => removeCreated(created, newDirectories);
  try {
    newDirectories.toReversed().forEach(createDirectory);
    await writeAll(files, (path, rename) => {
      expectNone(path);
      rename();
      created.push(path);
    });
    for (const path of onePerDirectory.values()) syncDirectoryOf(path);
    return revert;
  } catch (error) {
    const { reason, advice } = failureWhile(`cannot write ${counted(files.length, 'definition')}`, error);
    throw new (succeeds(revert) ? Failure : PartlyDone)(reason, advice);
  }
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

function overwrite(path: string, expected: Buffer | undefined, bytes: Buffer, staging?: string): void {
  const target = writeTarget(path);
  const stats = unlessMissing(() => lstatSync(target));
  const beforeCommit = (): void => {
    expectBytes(path, expected);
    if (stats?.isDirectory()) unlessMissing(() => removeDurably(target, true));
  };
  writeDurably(target, bytes, { permissions: stats?.isFile() ? stats : undefined, staging, beforeCommit });
}

/** `before` is what the caller read, on which the new bytes are based. */
export function replaceFile(path: string, before: Buffer | undefined, bytes: Buffer, staging?: string): Revert {
  const revert = before ? (): void => overwrite(path, bytes, before) : cannotRevert(path);
  return naming('write', path, () => revertible(() => overwrite(path, before, bytes, staging), revert));
}

function restorer(path: string, stats: Stats): Revert {
  if (stats.isSymbolicLink()) {
    const target = readlinkSync(path);
    return () => linkDurably(path, target);
  }
  const bytes = bytesAt(path);
  return bytes ? () => writeWhereNoneIs(path, bytes, { permissions: stats }) : cannotRevert(path);
}

export function removeFile(path: string): Revert {
  return naming('remove', path, () => {
    const stats = unlessMissing(() => lstatSync(path));
    if (!stats) return () => undefined;
    return revertible(() => removeDurably(path, stats.isDirectory()), restorer(path, stats));
  });
}
