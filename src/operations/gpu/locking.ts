/** The lock on the GPUs, and a mark of each turn with it, by which a command can tell that nobody has come between. */
import type { Host } from '../../host/host';
import { now } from '../../system/waiting';

const TURN = 'GPUs.turn';
const BUSY = 'busy';

/** Undefined while a command is at work on the GPUs, or after one was killed at that. */
export function lastTurn({ notes }: Host): string | undefined {
  const mark = notes.read(TURN) ?? 'none';
  return mark === BUSY || mark === '' ? undefined : mark;
}

/** Takes the host's lock until the work ends, and says whether it was not held before. */
export type LockHost = () => Promise<boolean>;

/** `work` hears which turn was the last. Enabling VFs is slow and needs no lock on the host, so that is taken on demand. */
export function withGpus<Result>(
  host: Host,
  work: (lockHost: LockHost, previous: string | undefined) => Promise<Result>,
): Promise<Result> {
  return host.locks.withGpusThenHost(async (lock) => {
    const previous = lastTurn(host);
    let isHeld = false;
    const lockHost = async (): Promise<boolean> => {
      if (isHeld) return false;
      await lock();
      return (isHeld = true);
    };
    host.notes.write(TURN, BUSY);
    try {
      return await work(lockHost, previous);
    } finally {
      host.notes.write(TURN, `${process.pid} ${now()}`);
    }
  });
}
