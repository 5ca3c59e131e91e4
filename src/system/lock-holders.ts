import { readSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { describeHolders, holdsLock, lineageOf, type OpenFile, openFiles, ownersOf, processStatus } from './processes';
import { now } from './waiting';

/** /proc adds " (deleted)" to the path of a lock file that has been released, which this leaves out. */
const LOCK_FILE = /\.lock\+*$/;

const MARK_BYTES = 32;

/**
 * A holder writes its pid and the time into the lock file. Waiters see from that who has the lock, and that it changes
 * hands, without each searching all of /proc. It is only a hint: flock(1) and releases up to 1.6 write none.
 */
export function markAsOurs(descriptor: number): void {
  try {
    writeSync(descriptor, `${process.pid} ${Math.round(now())}`.padEnd(MARK_BYTES), 0);
  } catch {
    // On a full /run, the lock works without it.
  }
}

export function readMark(descriptor: number): string {
  const bytes = Buffer.alloc(MARK_BYTES);
  return bytes.toString('latin1', 0, readSync(descriptor, bytes, 0, MARK_BYTES, 0));
}

export function pidIn(mark = ''): number | undefined {
  return Number.parseInt(mark) || undefined;
}

/**
 * It looks at `pids`, or else at every process.
 * Undefined if no holder can be seen, or if this process has won the lock and is yet to hear of it.
 */
export function describeRival(lockPath: string, pids?: readonly number[]): string | undefined {
  const holders = ownersOf(openFiles(pids).filter((file) => file.path === lockPath && holdsLock(file)));
  const self = processStatus('self')?.pid;
  return holders.some(({ pid }) => pid === self) ? undefined : describeHolders(holders) || undefined;
}

/**
 * Whether the holder of a lock is itself waiting for this process, so that waiting for it would be a deadlock. The
 * answer is `never` if neither this process nor any ancestor holds a lock, as nobody can then come to wait for it.
 *
 * The plain case is a script that calls mdevctl for its own device: the holder is an ancestor. The other is a circle,
 * in which the holder, or a script below it, waits for a lock that an ancestor holds.
 */
export function holderWaitsForUs(lockPath: string): 'yes' | 'no' | 'never' {
  const lineage = lineageOf('self');
  const isLock = ({ path }: OpenFile): boolean => dirname(path) === dirname(lockPath) && LOCK_FILE.test(path);
  // We may have won the lock a moment ago, and not have heard yet.
  const isOurBid = ({ pid, path }: OpenFile): boolean => pid === lineage[0] && path === lockPath;
  const waitingForUs = new Set(lineage);
  for (let known = 0; known < waitingForUs.size;) {
    known = waitingForUs.size;
    const held = openFiles([...waitingForUs]).filter((file) => isLock(file) && !isOurBid(file) && holdsLock(file));
    const heldPaths = new Set(held.map((file) => file.path));
    if (heldPaths.has(lockPath)) return 'yes';
    if (heldPaths.size === 0) return 'never';
    for (const waiter of openFiles().filter((file) => heldPaths.has(file.path))) {
      const bidders = lineageOf(waiter.pid);
      // A bid from below the lock's own holder ends in borrowing it, so nobody is kept waiting by that.
      if (held.some(({ pid, path }) => path === waiter.path && bidders.includes(pid))) continue;
      for (const pid of bidders) waitingForUs.add(pid);
    }
  }
  return 'no';
}
