import { closeSync, constants, fstatSync, openSync, unlinkSync } from 'node:fs';
import { causeOf, Failure, failureWhile } from '../common/errors';
import { SILENT_WAIT_MS } from '../common/limits';
import type { Log } from '../common/log';
import { unlessMissing } from './files';
import type { Interrupts } from './interrupts';
import { describeHolder, holderWaitsForUs } from './lock-holders';
import { now } from './waiting';

export interface LockContext {
  readonly log: Log;
  readonly interrupts: Interrupts;
  readonly timeoutSeconds: number;
}

export interface Lock {
  /** The real holder is waiting for this process, which therefore goes ahead in its place. */
  readonly borrowed: boolean;
  release(): void;
}

/** A wait is cut into slices, between which signals, the time limit and deadlocks are looked at. */
const SLICE_SECONDS = 0.5;
const FLOCK_BUSY = 1;

/**
 * Node has no flock(2). flock(1) locks the descriptor that it inherits, which leaves the lock with this process, and
 * the kernel frees it when this process dies. execa would take longer to load than the whole command takes to run.
 */
async function flock(descriptor: number, waitSeconds: number): Promise<boolean> {
  const { spawnSync } = await import('node:child_process');
  const { status, signal, error } = spawnSync('flock', ['-w', String(waitSeconds), '3'], {
    stdio: ['ignore', 'ignore', 'ignore', descriptor],
    // udev gives its programs no PATH.
    env: { PATH: ['/usr/bin:/bin', process.env.PATH].filter(Boolean).join(':') },
  });
  if (status === 0 || status === FLOCK_BUSY || signal !== null) return status === 0;
  const cause = error ? causeOf(error) : `exit status ${status}`;
  throw new Failure(`flock failed (${cause})`, 'Install util-linux, and check that /run can hold locks.');
}

/** Makes one attempt. A lock file is removed on release, so winning one that is gone counts for nothing. */
async function tryLock(path: string, waitSeconds: number): Promise<Lock | 'busy' | 'gone'> {
  const descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
  let won = false;
  try {
    if (!(await flock(descriptor, waitSeconds))) return 'busy';
    won = fstatSync(descriptor).nlink > 0;
    if (!won) return 'gone';
  } finally {
    if (!won) closeSync(descriptor);
  }
  const release = (): void => {
    unlessMissing(() => unlinkSync(path));
    closeSync(descriptor);
  };
  return { borrowed: false, release };
}

/** Waits for the lock at `path`, which must hold no symbolic links. `subject` says what it guards. */
export async function acquireLock(path: string, subject: string, context: LockContext): Promise<Lock> {
  const began = now();
  let announced = false;
  for (let waitSeconds = 0; ; waitSeconds = SLICE_SECONDS) {
    const outcome = await tryLock(path, waitSeconds).catch((error: unknown) => {
      throw failureWhile(`cannot lock ${subject} at ${path}`, error);
    });
    if (typeof outcome !== 'string') return outcome;
    await context.interrupts.check();
    if (outcome === 'busy' && holderWaitsForUs(path)) {
      // Borrowers still take turns among themselves, on a lock of their own.
      return { ...(await acquireLock(`${path}+`, subject, context)), borrowed: true };
    }
    const waited = now() - began;
    if (waited >= context.timeoutSeconds * 1000) {
      throw new Failure(
        `${describeHolder(path)} is still changing ${subject} after the limit of ${context.timeoutSeconds} s`,
        'Let it finish or end it, then try again. MDEVCTL_LOCK_TIMEOUT sets the limit.',
      );
    }
    if (waited >= SILENT_WAIT_MS && !announced) {
      context.log.notice(`Waiting for ${describeHolder(path)}, which holds the lock on ${subject}`);
      announced = true;
    }
  }
}
