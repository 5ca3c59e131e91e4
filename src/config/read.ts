import { closeSync, constants, openSync, readSync } from 'node:fs';
import { errorCode, Failure } from '../common/errors';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { whenReady } from '../system/waiting';

const STDIN = 0;
const STDIN_NAMES = ['-', '/dev/stdin', '/dev/fd/0', '/proc/self/fd/0'];
const chunk = Buffer.allocUnsafeSlow(64 * 1024);

/** Counts what it reads instead of trusting a size, which devices and pipes do not have. */
function readUpTo(limit: number, fillChunk: (offset: number) => number): Buffer {
  const parts: Buffer[] = [];
  let total = 0;
  for (let count = fillChunk(0); count > 0; count = fillChunk(total)) {
    total += count;
    if (total > limit) throw new Failure(`it is larger than ${sizeLimit(limit)}`);
    const part = Buffer.allocUnsafe(count);
    chunk.copy(part, 0, 0, count);
    parts.push(part);
  }
  return parts.length === 1 && parts[0] ? parts[0] : Buffer.concat(parts);
}

function withFile(path: string, flags: number, read: (descriptor: number) => Buffer): Buffer {
  const descriptor = openSync(path, constants.O_RDONLY | constants.O_NOCTTY | flags);
  try {
    return read(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Reads a stored file without ever blocking: a FIFO opens at once, and then refuses a read at an offset. */
export function readStoredFile(path: string): Buffer {
  try {
    return withFile(path, constants.O_NONBLOCK, (descriptor) =>
      // A file gives a short read only at its end, so there is no need to ask again.
      readUpTo(DEFINITION_BYTES, (at) => (at % chunk.length ? 0 : readSync(descriptor, chunk, 0, chunk.length, at))),
    );
  } catch (error) {
    const code = errorCode(error);
    if (code === 'EISDIR') throw new Failure('it is a directory');
    if (code === 'ESPIPE' || code === 'ENXIO') throw new Failure('it is a FIFO, socket or device, not a regular file');
    throw error;
  }
}

export function isStdin(path: string): boolean {
  return STDIN_NAMES.includes(path);
}

/** Reads a file that the user named, which may be a pipe. A socket on stdin cannot be opened by name. */
export function readInputFile(path: string, limit: number): Buffer {
  const read = (descriptor: number): Buffer =>
    readUpTo(limit, () => whenReady(() => readSync(descriptor, chunk, 0, chunk.length, null)));
  return isStdin(path) ? read(STDIN) : withFile(path, 0, read);
}
