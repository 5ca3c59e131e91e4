import { dirname } from 'node:path';
import { describeOwners, holdsLock, lineageOf, type OpenFile, openFiles } from './processes';

export function describeHolder(lockPath: string): string {
  return describeOwners(openFiles().filter((file) => file.path === lockPath && holdsLock(file))) || 'another process';
}

/**
 * Whether the holder of a lock is itself waiting for this process, so that waiting for it would be a deadlock.
 *
 * The plain case is a script that calls mdevctl for its own device: the holder is an ancestor. The other is a circle,
 * in which the holder, or a script below it, waits for a lock that an ancestor holds.
 */
export function holderWaitsForUs(lockPath: string): boolean {
  const isLock = (file: OpenFile): boolean => dirname(file.path) === dirname(lockPath);
  const waitingForUs = new Set(lineageOf('self'));
  for (let known = 0; known < waitingForUs.size;) {
    known = waitingForUs.size;
    const held = openFiles([...waitingForUs]).filter((file) => isLock(file) && holdsLock(file));
    const heldPaths = new Set(held.map((file) => file.path));
    if (heldPaths.has(lockPath)) return true;
    if (heldPaths.size === 0) return false;
    for (const waiter of openFiles().filter((file) => heldPaths.has(file.path))) {
      for (const pid of lineageOf(waiter.pid)) waitingForUs.add(pid);
    }
  }
  return false;
}
