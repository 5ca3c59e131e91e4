import { causeOf, Failure } from '../common/errors';

export interface FlockAttempt {
  /** Whether the lock was won. */
  readonly won: Promise<boolean>;
  cancel(): void;
}

const TIMED_OUT = 1;

/**
 * Node has no flock(2). flock(1) locks the descriptor that it inherits, which leaves the lock with this process, and
 * the kernel frees it when this process dies. execa would take longer to load than the whole command takes to run.
 */
export async function startFlock(descriptor: number, waitMs: number): Promise<FlockAttempt> {
  const { spawn } = await import('node:child_process');
  const flock = spawn('flock', ['-w', (Math.max(waitMs, 0) / 1000).toFixed(3), '3'], {
    stdio: ['ignore', 'ignore', 'ignore', descriptor],
    // udev gives its programs no PATH.
    env: { PATH: ['/usr/bin:/bin', process.env.PATH].filter(Boolean).join(':') },
  });
  const won = new Promise<boolean>((resolve, reject) => {
    const fail = (cause: string): void =>
      reject(new Failure(`flock failed (${cause})`, 'Install util-linux, and check that /run can hold locks.'));
    flock.once('error', (error) => fail(causeOf(error)));
    flock.once('exit', (status) =>
      status && status !== TIMED_OUT ? fail(`exit status ${status}`) : resolve(status === 0),
    );
  });
  return { won, cancel: () => void flock.kill() };
}
