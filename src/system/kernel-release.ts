import { readFileSync } from 'node:fs';

/** What `uname -r` prints. Loading node:os for it would slow the start of every command. */
export function kernelRelease(): string {
  return readFileSync('/proc/sys/kernel/osrelease', 'utf8').trim();
}
