import { causeOf, Failure } from '../common/errors';

export interface FlockAttempt {
  /** Whether the lock was won. */
  readonly won: Promise<boolean>;
  cancel(): void;
}

const TIMED_OUT = 1;

/** udev gives its programs no PATH. */
function searchPath(): string {
  return ['/usr/bin:/bin', process.env.PATH].filter(Boolean).join(':');
}

interface Bindings {
  binding(name: 'spawn_sync'): { spawn(options: object): { status: number | null } };
}

/** The versions of Node on which the call below has been run. */
const KNOWN_NODES = /^v2[0246]\./;

/**
 * Takes a lock that is free, and is false for whatever `startFlock` must sort out.
 *
 * Without a JIT, Node cannot use its own code cache, and compiling node:child_process takes a quarter of a short
 * command. This is the call that its spawnSync comes down to.
 */
export function flockAtOnce(descriptor: number): boolean {
  if (!KNOWN_NODES.test(process.version) || process.env.NODE_PENDING_DEPRECATION) return false;
  const ignored = { type: 'ignore' };
  const { status } = (process as unknown as Bindings).binding('spawn_sync').spawn({
    file: 'flock',
    args: ['flock', '-n', '3'],
    envPairs: [`PATH=${searchPath()}`],
    stdio: [ignored, ignored, ignored, { type: 'fd', fd: descriptor }],
  });
  return status === 0;
}

/**
 * Node has no flock(2). flock(1) locks the descriptor that it inherits, which leaves the lock with this process, and
 * the kernel frees it when this process dies. execa would take longer to load than the whole command takes to run.
 */
export async function startFlock(descriptor: number, waitMs: number): Promise<FlockAttempt> {
  const { spawn } = await import('node:child_process');
  const flock = spawn('flock', ['-w', (Math.max(waitMs, 0) / 1000).toFixed(3), '3'], {
    stdio: ['ignore', 'ignore', 'ignore', descriptor],
    env: { PATH: searchPath() },
  });
  const won = new Promise<boolean>((resolve, reject) => {
    const fail = (cause: string): void =>
      reject(new Failure(`flock failed (${cause})`, 'Install util-linux, and check that /run can hold locks.', 'lock'));
    flock.once('error', (error) => fail(causeOf(error)));
    flock.once('exit', (status) =>
      status && status !== TIMED_OUT ? fail(`exit status ${status}`) : resolve(status === 0),
    );
  });
  return { won, cancel: () => void flock.kill() };
}
