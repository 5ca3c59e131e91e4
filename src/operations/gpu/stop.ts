/** `gpu stop`. It keeps whatever it manages to take down, and holds no lock while it waits for VMs. */
import type { Change } from '../../common/change';
import { Failure, PermanentFailure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { Drivers } from '../../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import type { ObservedGpu } from '../../gpu/model';
import { observeWithoutTools } from '../../gpu/observe';
import { changesIn, problemsOf } from '../../gpu/plan/changes';
import { planDraining, vgpusInUse } from '../../gpu/plan/draining';
import { asFailure } from '../../gpu/plan/problems';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import { type PlanOptions, type RunOptions, runPlan } from '../engine';
import { type GpuJob, Preview } from './job';
import { withGpus } from './locking';
import { findGpus, NO_GPUS } from './lookup';
import { runJob } from './runner';

const POLL_MS = 1000;

export interface Stopping {
  readonly disable: boolean;
  /** For how many seconds to wait for the vGPUs that are in use. */
  readonly wait: number | undefined;
}

export interface StopOutcome {
  readonly changes: readonly Change[];
  /** Why some GPUs are not empty. They have not been logged. */
  readonly failures: readonly Failure[];
}

function idsInUse(gpu: ObservedGpu): string {
  return vgpusInUse(gpu)
    .map(({ id }) => id)
    .join();
}

/** What is left on a GPU that is not yet empty. */
interface Remainder {
  /** The vGPUs that were in use at the last look. */
  readonly inUse: string;
  readonly failures: Failure[];
}

class Drain implements GpuJob {
  readonly changes: Change[] = [];
  private readonly remainders = new Map<PciAddress, Remainder>();
  /** Those that no waiting will mend. */
  private readonly lasting: Failure[] = [];
  private isWaiting = false;

  constructor(
    private readonly host: Host,
    private due: readonly PciAddress[],
    private readonly disable: boolean,
    private readonly options: PlanOptions,
  ) {}

  get failures(): Failure[] {
    return [...this.lasting, ...this.pending];
  }

  private get pending(): Failure[] {
    return [...this.remainders.values()].flatMap(({ failures }) => failures);
  }

  select(): GpuEntry[] {
    const inventory = new Inventory(this.host);
    return this.due.map((address) => inventory.at(address));
  }

  planFor(gpu: ObservedGpu): ReturnType<GpuJob['planFor']> {
    if (this.isBackInService(gpu)) return undefined;
    const planned = planDraining(gpu, this.disable);
    for (const { reason } of problemsOf(planned, 'unchecked')) this.host.log.warn(reason);
    const failures = problemsOf(planned, 'refused').map(asFailure);
    this.remainders.set(gpu.address, { inUse: idsInUse(gpu), failures });
    return planned;
  }

  async preview(): Promise<void> {
    this.made((await new Preview(new Drivers(this.host), this).make(true)).flatMap(changesIn));
  }

  /** Gives what is worth waiting for. It takes a lock and asks a vendor's tool only where a vGPU has become idle. */
  async round(): Promise<Failure[]> {
    const { host } = this;
    if (this.isWaiting) {
      this.due = [...this.remainders].flatMap(([address, { failures }]) => (failures.length > 0 ? address : []));
      this.due = observeWithoutTools(host, this.select())
        .filter((gpu) => !this.isBackInService(gpu) && idsInUse(gpu) !== this.remainders.get(gpu.address)?.inUse)
        .map(({ address }) => address);
    }
    if (this.due.length === 0) return this.pending;
    const runOptions: RunOptions = {
      policy: 'keep-what-succeeds',
      onMade: (changes) => this.made(changes),
      onFailure: (failure, subject) => this.failed(failure, subject),
    };
    const [shared] = await failuresOf(() =>
      withGpus(host, async (lockHost) => {
        // A plain `start` that has not seen the mark holds only its device's lock, and must have ended before we look.
        if (this.select().some(({ kind }) => kind?.vgpus === 'mdev')) await lockHost();
        await runPlan(host, (run) => runJob({ drivers: new Drivers(host), run, lockHost }, this), runOptions);
      }),
    );
    this.isWaiting = true;
    if (!shared) return this.pending;
    this.lasting.push(shared);
    return [];
  }

  private made(changes: readonly Change[]): void {
    this.changes.push(...changes);
    this.options.onMade(changes);
  }

  /** A VM may have opened its vGPU since we looked, and is then waited for like the others. */
  private failed(failure: Failure, subject: string | undefined): void {
    const address = this.due.find((each) => each === subject);
    if (address && failure.kind === 'in-use') {
      return void this.remainders.set(address, { inUse: 'unknown', failures: [failure] });
    }
    if (address) this.remainders.set(address, { inUse: '', failures: [] });
    this.lasting.push(failure);
  }

  /** An administrator's later word counts, so a GPU is closed only once. */
  private isBackInService({ address, isStopped }: ObservedGpu): boolean {
    if (isStopped || !this.isWaiting) return false;
    this.remainders.set(address, { inUse: '', failures: [] });
    this.lasting.push(new PermanentFailure(`${address} was put back into service while this command waited`));
    return true;
  }
}

export async function stopGpus(
  host: Host,
  given: readonly PciAddress[] | undefined,
  { disable, wait = 0 }: Stopping,
  options: PlanOptions,
): Promise<StopOutcome> {
  const addresses = findGpus(host, given).map(({ address }) => address);
  if (addresses.length === 0) host.log.notice(NO_GPUS);
  const drain = new Drain(host, addresses, disable, options);
  if (options.dryRun) await drain.preview();
  else {
    // A stop that `gpu selftest` has set for its own run must outlast that run now.
    for (const address of addresses) if (host.stopMarks.has(address)) host.stopMarks.set(address, true);
    await retrying(host, wait, () => drain.round(), {
      beforeWaiting(failures) {
        for (const { reason } of failures) host.log.notice(`Waiting up to ${wait} s, as ${reason}`);
      },
      longestPauseMs: POLL_MS,
    });
  }
  return { changes: drain.changes, failures: drain.failures };
}
