import { closeSync, constants, fstatSync, openSync, unlinkSync } from 'node:fs';
import { Failure } from '../common/errors';
import type { Log } from '../common/log';
import { unlessMissing } from './files';
import { flockAtOnce, startFlock } from './flock';
import type { Interrupts } from './interrupts';
import { describeRival, holderWaitsForUs } from './lock-holders';
import { Wait, within } from './waiting';

export interface LockContext {
  readonly log: Log;
  readonly interrupts: Interrupts;
  readonly timeoutSeconds: number;
  /** For a lock whose file is itself a sign that the lock is held. */
  readonly alwaysRemoveFile?: boolean;
}

export interface Lock {
  /** The real holder is waiting for this process, which therefore goes ahead in its place. */
  readonly borrowed: boolean;
  release(): void;
}

/** How soon, and how often after that, a wait looks for a signal or a deadlock. */
const FIRST_LOOK_MS = 30;
const LATER_LOOKS_MS = 500;

/** A holder in another PID namespace does not show in /proc. After so long, there must be one. */
const UNSEEN_RIVAL_SECONDS = 20;
const UNSEEN_RIVAL = 'another process';

/** One process's wait for one lock. */
class LockWait {
  private readonly wait: Wait;
  private nextLookMs = FIRST_LOOK_MS;
  private deadlocked: ReturnType<typeof holderWaitsForUs> = 'no';

  constructor(
    private readonly path: string,
    private readonly subject: string,
    private readonly context: LockContext,
  ) {
    this.wait = new Wait(context.log);
  }

  async acquire(): Promise<Lock> {
    const { path, subject, context } = this;
    for (;;) {
      const descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
      const outcome = await this.contend(descriptor).catch((error: unknown) => {
        closeSync(descriptor);
        throw error;
      });
      // A lock file may be removed on release, so winning one that is gone counts for nothing.
      if (outcome === 'won' && fstatSync(descriptor).nlink > 0) return this.held(descriptor);
      closeSync(descriptor);
      // Borrowers still take turns among themselves, on a lock of their own.
      if (outcome === 'borrow') {
        return { ...(await new LockWait(`${path}+`, subject, context).acquire()), borrowed: true };
      }
    }
  }

  private async contend(descriptor: number): Promise<'won' | 'borrow' | 'retry'> {
    const { interrupts, timeoutSeconds } = this.context;
    if (flockAtOnce(descriptor)) return 'won';
    const attempt = await startFlock(descriptor, this.wait.remainingMs(timeoutSeconds));
    try {
      for (;;) {
        const won = await within(this.nextLookMs, attempt.won);
        if (won) return 'won';
        this.nextLookMs = LATER_LOOKS_MS;
        await interrupts.check();
        if (this.deadlocked !== 'never') this.deadlocked = holderWaitsForUs(this.path);
        if (this.deadlocked === 'yes') return 'borrow';
        if (won === undefined) this.announce();
        else if (this.wait.remainingMs(timeoutSeconds) > 0) return 'retry';
        else throw this.timedOut();
      }
    } finally {
      attempt.cancel();
    }
  }

  private held(descriptor: number): Lock {
    const contended = this.nextLookMs !== FIRST_LOOK_MS;
    const release = (): void => {
      // Where we had to wait, others are likely to be waiting too, and without the file each would have to start over.
      if (this.context.alwaysRemoveFile || !contended) unlessMissing(() => unlinkSync(this.path));
      closeSync(descriptor);
    };
    return { borrowed: false, release };
  }

  private announce(): void {
    this.wait.announceIfLong(() => {
      // On a busy host, the wait may be for nothing but our own flock process to run.
      const holder =
        describeRival(this.path) ?? (this.wait.remainingMs(UNSEEN_RIVAL_SECONDS) > 0 ? undefined : UNSEEN_RIVAL);
      return holder && `${holder}, which holds the lock on ${this.subject}`;
    });
  }

  private timedOut(): Failure {
    return new Failure(
      `${describeRival(this.path) ?? UNSEEN_RIVAL} still holds it after the limit of ${this.context.timeoutSeconds} s`,
      'Let it finish or end it, then try again. MDEVCTL_LOCK_TIMEOUT sets the limit.',
      'lock',
    );
  }
}

/** Waits for the lock at `path`, which must hold no symbolic links. `subject` says what it guards. */
export function acquireLock(path: string, subject: string, context: LockContext): Promise<Lock> {
  return new LockWait(path, subject, context).acquire();
}
