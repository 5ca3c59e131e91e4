import { closeSync, constants, fstatSync, openSync, unlinkSync } from 'node:fs';
import { Failure } from '../common/errors';
import type { Log } from '../common/log';
import { unlessMissing } from './files';
import { flockAtOnce, startFlock } from './flock';
import type { Interrupts } from './interrupts';
import { describeRival, holderWaitsForUs, markAsOurs, pidIn, readMark } from './lock-holders';
import { lineageOf } from './processes';
import { Wait, within } from './waiting';

export interface LockContext {
  readonly log: Log;
  readonly interrupts: Interrupts;
  /** How long one holder may keep the lock from us. A queue that moves may take longer. */
  readonly timeoutSeconds: number;
  /**
   * When a release removes the file: `always` where the file is itself a sign that the lock is held, and `never` where
   * hundreds may be waiting on it unknown to the holder. Otherwise it does unless the holder had to wait.
   */
  readonly removesFile?: 'always' | 'never' | undefined;
}

export interface Lock {
  /** The real holder is waiting for this process, which therefore goes ahead in its place. */
  readonly borrowed: boolean;
  release(): void;
}

/** How soon, and how often after that, a wait looks for a deadlock and at who holds the lock. */
const FIRST_LOOK_MS = 30;
const LATER_LOOKS_MS = 500;
/** With nothing left to find out but whether the queue moves, hundreds of waiters must not take the holder's CPU. */
const IDLE_LOOKS_MS = 10_000;
/** A lock that has not changed hands for this long is worth a search of /proc. */
const STANDSTILL_SECONDS = 2;
/** The same where holders leave their marks. When hundreds start at once, each has so little CPU that a turn takes seconds. */
const MARKED_STANDSTILL_SECONDS = 10;

/** A holder in another PID namespace does not show in /proc. After so long, there must be one. */
const UNSEEN_RIVAL_SECONDS = 20;
const UNSEEN_RIVAL = 'another process';

/** One process's wait for one lock. */
class LockWait {
  private readonly wait: Wait;
  /** The last holder's mark that was seen, and the wait for that holder. */
  private turn: { readonly mark: string | undefined; readonly wait: Wait };
  private hasSeenMark = false;
  private isAnnounced = false;
  private nextLookMs = FIRST_LOOK_MS;
  private deadlocked: ReturnType<typeof holderWaitsForUs> = 'no';

  constructor(
    private readonly path: string,
    private readonly subject: string,
    private readonly context: LockContext,
  ) {
    this.wait = new Wait(context.log);
    this.turn = { mark: undefined, wait: this.wait };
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
    this.noteTurn(descriptor);
    const attempt = await startFlock(descriptor, this.turn.wait.remainingMs(timeoutSeconds));
    try {
      for (;;) {
        const won = await this.untilNextLook(attempt.won);
        if (won) return 'won';
        await interrupts.check();
        const hasMoved = this.noteTurn(descriptor);
        if (this.deadlocked !== 'never' && (won === false || this.mayBeDeadlocked())) {
          this.deadlocked = holderWaitsForUs(this.path);
        }
        if (this.deadlocked === 'yes') return 'borrow';
        if (won === undefined) this.announce(hasMoved);
        this.nextLookMs =
          this.isAnnounced && (hasMoved || this.deadlocked === 'never') ? IDLE_LOOKS_MS : LATER_LOOKS_MS;
        if (won === undefined) continue;
        if (this.turn.wait.remainingMs(timeoutSeconds) > 0) return 'retry';
        throw this.timedOut();
      }
    } finally {
      attempt.cancel();
    }
  }

  /** Undefined if the time for a look comes first, or a signal. */
  private async untilNextLook(won: Promise<boolean>): Promise<boolean | undefined> {
    const { interrupts } = this.context;
    const signalled = new Promise<undefined>((resolve) => (interrupts.onSignal = () => resolve(undefined)));
    try {
      return await within(this.nextLookMs, Promise.race([won, signalled]));
    } finally {
      interrupts.onSignal = undefined;
    }
  }

  /** The time limit starts again whenever the lock is seen to have changed hands. Returns whether it has. */
  private noteTurn(descriptor: number): boolean {
    const mark = readMark(descriptor);
    if (mark === this.turn.mark) return false;
    this.hasSeenMark ||= pidIn(mark) !== undefined;
    this.turn = { mark, wait: new Wait(this.context.log) };
    return true;
  }

  private standsStill(seconds = STANDSTILL_SECONDS): boolean {
    return this.turn.wait.remainingMs(seconds) <= 0;
  }

  /** The search for a deadlock reads the open files of every ancestor, and libvirtd has some for each VM that starts. */
  private mayBeDeadlocked(): boolean {
    const holder = pidIn(this.turn.mark);
    return holder === undefined || this.standsStill() || lineageOf('self').includes(holder);
  }

  private held(descriptor: number): Lock {
    markAsOurs(descriptor);
    const contended = this.nextLookMs !== FIRST_LOOK_MS;
    const release = (): void => {
      // Where we had to wait, others are likely to be waiting too, and without the file each would have to start over.
      const { removesFile = contended ? 'never' : 'always' } = this.context;
      if (removesFile === 'always') unlessMissing(() => unlinkSync(this.path));
      closeSync(descriptor);
    };
    return { borrowed: false, release };
  }

  private announce(hasMoved: boolean): void {
    this.wait.announceIfLong(() => {
      // In a queue that moves, the holder may be gone before it is looked up.
      const holder = this.findRival() ?? (hasMoved && this.hasSeenMark ? UNSEEN_RIVAL : undefined);
      this.isAnnounced = holder !== undefined;
      return holder && `${holder}, which holds the lock on ${this.subject}`;
    });
  }

  /** Between two holders, the mark names neither. So all of /proc is searched only once the queue stands still. */
  private findRival(): string | undefined {
    const { mark, wait } = this.turn;
    const holder = pidIn(mark);
    const marked = holder === undefined ? undefined : describeRival(this.path, [holder]);
    const seconds = this.hasSeenMark ? MARKED_STANDSTILL_SECONDS : STANDSTILL_SECONDS;
    if (marked !== undefined || !this.standsStill(seconds)) return marked;
    // On a busy host, the wait may be for nothing but our own flock process to run.
    return describeRival(this.path) ?? (wait.remainingMs(UNSEEN_RIVAL_SECONDS) > 0 ? undefined : UNSEEN_RIVAL);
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
