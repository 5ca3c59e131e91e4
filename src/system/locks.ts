import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import { causeOf, failureWhile, isUnwritable } from '../common/errors';
import type { Uuid } from '../common/names';
import { disk, refuseIfRecorded } from './disk';
import { ensureDirectory, isAccessible, namesIn } from './files';
import { acquireLock, type Lock, type LockContext } from './lock-file';

const HOST_LOCK = 'host.lock';
const HOST = 'this host';
const GPUS = 'GPUs';
/** Anyone who can open a lock file can hold it, and so keep root waiting. */
export const PRIVATE_DIRECTORY = 0o700;

/** It counts as borrowed, so that nothing goes on to wait for the lock to be free. */
const NO_LOCK: Lock = { borrowed: true, release: () => undefined };

const DEVICE_LOCK = /^([0-9a-f-]{36})\.lock\+*$/;

/**
 * Makes changes take turns across processes: per UUID, or for the whole host.
 *
 * A device's holder locks first and then looks for the host's lock; the host's holder locks first and then waits out
 * every device's lock. One of the two always sees the other, and the usual command needs only one flock process.
 */
export class Locks {
  private realDirectory: string | undefined;

  constructor(
    private readonly directory: string,
    private readonly context: LockContext,
  ) {}

  withDevice<Result>(uuid: Uuid, work: () => Promise<Result>): Promise<Result> {
    return this.holding(() => this.lockDevice(uuid), work);
  }

  withHost<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.holding(() => this.lockHost(), work);
  }

  /** Also true after its holder was killed, until the lock is next taken. */
  isHostLocked(): boolean {
    return disk.exists(join(this.directory, HOST_LOCK));
  }

  /** For all that changes a GPU: NVIDIA's tool must not run on two at once. It comes before the host's lock. */
  withGpus<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.withNamed(GPUS, work);
  }

  withGpusAndHost<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.withGpus(() => this.withHost(work));
  }

  /** For work that begins with what is slow and needs only the GPUs. `lockHost` holds the host from then to its end. */
  withGpusThenHost<Result>(work: (lockHost: () => Promise<void>) => Promise<Result>): Promise<Result> {
    return this.withGpus(async () => {
      let host: Lock | undefined;
      try {
        return await work(async () => void (host ??= await this.lockHost()));
      } finally {
        host?.release();
      }
    });
  }

  /** A lock that has no bearing on the others. */
  withNamed<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
    return this.holding(() => this.lock(`${name}.lock`, `the ${name}`), work);
  }

  /** Every change takes a lock, so this is where a replica refuses them. */
  private async holding<Result>(acquire: () => Promise<Lock>, work: () => Promise<Result>): Promise<Result> {
    refuseIfRecorded(this.directory);
    return this.context.interrupts.deferring(async () => {
      const lock = await acquire();
      try {
        return await work();
      } finally {
        lock.release();
      }
    });
  }

  private async lockHost(): Promise<Lock> {
    const host = await this.lock(HOST_LOCK, HOST);
    try {
      for (const name of isAccessible(this.directory) ? namesIn(this.directory) : []) {
        const uuid = DEVICE_LOCK.exec(name)?.[1];
        if (uuid !== undefined) (await this.lock(name, `device ${uuid}`)).release();
      }
      return host;
    } catch (error) {
      host.release();
      throw error;
    }
  }

  private async lockDevice(uuid: Uuid): Promise<Lock> {
    for (let hostBorrowed = false; ;) {
      const lock = await this.lock(`${uuid}.lock`, `device ${uuid}`);
      if (hostBorrowed || !this.isHostLocked()) return lock;
      lock.release();
      const host = await this.lock(HOST_LOCK, HOST);
      host.release();
      hostBorrowed = host.borrowed;
    }
  }

  private async lock(name: string, subject: string): Promise<Lock> {
    try {
      this.realDirectory ??= this.createDirectory();
      const removesFile = name === HOST_LOCK ? 'always' : name === `${GPUS}.lock` ? 'never' : undefined;
      return await acquireLock(join(this.realDirectory, name), subject, { ...this.context, removesFile });
    } catch (error) {
      if (!isUnwritable(error)) throw failureWhile(`cannot take the lock on ${subject}`, error);
      // Upstream needs no /run, so it works in a unit with ProtectSystem=strict.
      this.context.log.warn(`going on without locks, as ${this.directory} cannot be written: ${causeOf(error)}`);
      return NO_LOCK;
    }
  }

  private createDirectory(): string {
    ensureDirectory(this.directory, PRIVATE_DIRECTORY);
    return realpathSync.native(this.directory);
  }
}
