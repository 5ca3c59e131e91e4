import { errorCode } from '../common/errors';
import { SILENT_WAIT_MS } from '../common/limits';
import type { Log } from '../common/log';

/** Milliseconds on a clock that never jumps. The wall clock often does during boot. */
export function now(): number {
  return process.uptime() * 1000;
}

/** Times a wait that begins now, and tells the user of it once if it drags on. */
export class Wait {
  private readonly began = now();
  private announced = false;

  constructor(private readonly log: Log) {}

  /** Zero or less once a limit of so many seconds is reached. */
  remainingMs(limitSeconds: number): number {
    return this.began + limitSeconds * 1000 - now();
  }

  /** `what` is asked only when it is time to speak, as it may have to search /proc. It may not know yet. */
  announceIfLong(what: () => string | undefined): void {
    if (this.announced || now() - this.began < SILENT_WAIT_MS) return;
    const subject = what();
    if (subject === undefined) return;
    this.log.notice(`Waiting for ${subject}`);
    this.announced = true;
  }
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** What a promise gives, or undefined if the time runs out first. */
export function within<Result>(ms: number, promise: Promise<Result>): Promise<Result | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), ms);
    void promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** The bytes that a non-blocking read or write moved, or undefined if it would have had to wait. */
export function unlessBlocked(transfer: () => number): number | undefined {
  try {
    return transfer();
  } catch (error) {
    if (errorCode(error) === 'EAGAIN') return undefined;
    throw error;
  }
}

const RETRY_MS = 2;

/** Reads or writes a standard stream as if it blocked: whoever shares it may have made it non-blocking. */
export function whenReady(transfer: () => number): number {
  for (;;) {
    const count = unlessBlocked(transfer);
    if (count !== undefined) return count;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, RETRY_MS);
  }
}
