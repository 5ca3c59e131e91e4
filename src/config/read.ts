/** Reading goes by what arrives and never by a size, which devices and pipes do not have. */
import { constants, readSync } from 'node:fs';
import { errorCode, Failure, isMissing } from '../common/errors';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { disk } from '../system/disk';
import { unlessMissing, withOpenFile } from '../system/files';
import { whenReady } from '../system/waiting';

const READ = constants.O_RDONLY | constants.O_NOCTTY;
const STDIN = 0;
const STDIN_NAMES = ['-', '/dev/stdin', '/dev/fd/0', '/proc/self/fd/0'];

/** One byte more than a definition may have. Pages that are never written to cost nothing. */
const scratch = Buffer.allocUnsafeSlow(DEFINITION_BYTES + 1);

function tooLarge(limit: number): Failure {
  return new Failure(`it is larger than ${sizeLimit(limit)}`);
}

function copyOfScratch(length: number, capacity = length): Buffer {
  const copy = Buffer.allocUnsafe(capacity);
  scratch.copy(copy, 0, 0, length);
  return copy;
}

function readAtOnce(path: string): Buffer {
  const length = disk.readInto(path, scratch);
  if (length > DEFINITION_BYTES) throw tooLarge(DEFINITION_BYTES);
  return copyOfScratch(length);
}

/** Grows at most once: piling up chunks would exhaust a capped address space before the limit is reached. */
function readToEnd(descriptor: number, limit: number): Buffer {
  let buffer: Buffer = scratch;
  for (let length = 0; length <= limit;) {
    if (length === buffer.length) buffer = copyOfScratch(length, limit + 1);
    const count = whenReady(() => readSync(descriptor, buffer, length, buffer.length - length, null));
    if (count === 0) return buffer === scratch ? copyOfScratch(length) : buffer.subarray(0, length);
    length += count;
  }
  throw tooLarge(limit);
}

/** Reads a stored file, and never blocks on what else may be in its place. */
export function readStoredFile(path: string): Buffer {
  try {
    return readAtOnce(path);
  } catch (error) {
    const code = errorCode(error);
    if (code === 'EISDIR') throw new Failure('it is a directory');
    if (code === 'ESPIPE' || code === 'ENXIO') throw new Failure('it is a FIFO, socket or device, not a regular file');
    throw error;
  }
}

const SMALL_BYTES = 16_384;
const smallScratch = scratch.subarray(0, SMALL_BYTES);

/** The text of a small stored file, byte for character, in the fewest calls. Empty for any other, and for any error. */
export function peekStoredFile(path: string): string {
  try {
    const length = disk.readInto(path, smallScratch);
    return length < SMALL_BYTES ? scratch.toString('latin1', 0, length) : '';
  } catch {
    return '';
  }
}

/** Undefined if there is no such file, or if it has gone since it was listed. */
export function readStoredFileIfAny(path: string): Buffer | undefined {
  try {
    return readStoredFile(path);
  } catch (error) {
    if (!isMissing(error)) throw error;
    if (!unlessMissing(() => disk.linkStatus(path))?.isSymbolicLink()) return undefined;
    throw new Failure('it is a link to a file that does not exist');
  }
}

/** A file that the caller gives. It is read only when a command asks for it. */
export interface Input {
  /** How messages name it. */
  readonly label: string;
  read(limit: number): Buffer;
}

/** It may be a pipe. A socket on stdin cannot be opened by name. */
export function fileInput(path: string): Input {
  if (STDIN_NAMES.includes(path)) {
    return { label: `standard input (${path})`, read: (limit) => readToEnd(STDIN, limit) };
  }
  return { label: path, read: (limit) => withOpenFile(path, READ, (descriptor) => readToEnd(descriptor, limit)) };
}

export function textInput(text: string): Input {
  const read = (limit: number): Buffer => {
    if (Buffer.byteLength(text) > limit) throw tooLarge(limit);
    return Buffer.from(text);
  };
  return { label: 'the given file', read };
}
