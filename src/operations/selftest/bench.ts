/** One GPU under test. Each trial takes the lock on the GPUs anew, so that the other GPUs' VMs wait for one at most. */
import { Failure, Interrupted, Postponed } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { SETTINGS } from '../../common/settings';
import { someOf } from '../../common/text';
import type { Specimen } from '../../gpu/drivers/assumption';
import type { DriverSession, GpuPatience } from '../../gpu/drivers/driver';
import { Drivers } from '../../gpu/drivers/index';
import type { GpuEntry } from '../../gpu/inventory';
import type { Mode, ObservedGpu } from '../../gpu/model';
import { busyAmong, observe } from '../../gpu/observe';
import type { Plan } from '../../gpu/plan/changes';
import { listedVgpus } from '../../gpu/plan/layout';
import { MODE_NAMES } from '../../gpu/plan/modes';
import { planEmptying, planTrial, withNothingStored } from '../../gpu/plan/trials';
import { isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { runPlan } from '../engine';
import { accepted } from '../gpu/job';
import { lastTurn, type LockHost, withGpus } from '../gpu/locking';
import { findPresentGpus } from '../gpu/lookup';
import { runPlans } from '../gpu/runner';

/** A trial cannot be made on this GPU, for a reason that says nothing against its assumption. */
export class NotTried extends Failure {}

/** Someone else has come between, so that the test cannot go on. */
export class Disturbed extends Failure {}

/** For as long as the lock on the GPUs is held. */
export class Turn {
  /** As last observed, which is after each change. */
  observed!: ObservedGpu;
  entry!: GpuEntry;

  constructor(
    private readonly drivers: Drivers,
    private readonly address: PciAddress,
    private readonly lockHost: LockHost,
  ) {}

  get host(): Host {
    return this.drivers.host;
  }

  /** What every trial plans on. */
  get gpu(): ObservedGpu {
    return withNothingStored(this.observed);
  }

  get session(): DriverSession {
    return this.drivers.of(this.observed.model);
  }

  get specimen(): Specimen {
    const { card } = this.entry;
    if (!card) throw new Disturbed(`${this.address} has gone`, undefined, 'unknown-device');
    return { host: this.host, card, gpu: this.gpu };
  }

  async observe(): Promise<void> {
    const { host, drivers, address } = this;
    const find = (): GpuEntry[] => findPresentGpus(host, [address]);
    let entries = find();
    for (const { card } of busyAmong(host, entries)) {
      await drivers.of(card?.model).awaitTool();
      entries = find();
    }
    const [[entry], [gpu]] = [entries, await observe(drivers, entries, 'full', { settingsOf: 'all' })];
    if (entry && gpu) [this.entry, this.observed] = [entry, gpu];
  }

  /** Runs a plan up to the first change that the driver refuses, keeps what it has made, and gives that refusal. */
  async offer(planFor: (gpu: ObservedGpu) => Plan, patience?: GpuPatience): Promise<Failure | undefined> {
    const { host, lockHost } = this;
    const drivers = patience ? new Drivers(host, patience) : this.drivers;
    const job = { planFor: (gpu: ObservedGpu): Plan => accepted(planFor(withNothingStored(gpu))) };
    let refusal: Failure | undefined;
    const onFailure = (failure: Failure): never => {
      if (failure.kind === 'driver' || failure.kind === 'no-room') refusal = failure;
      throw failure;
    };
    const [failure] = await failuresOf(() =>
      runPlan(host, (run) => runPlans({ drivers, run, lockHost }, job, [job.planFor(this.observed)]), {
        policy: 'keep-what-succeeds',
        onFailure,
      }),
    );
    await this.observe();
    if (failure && !refusal) throw failure;
    return refusal;
  }

  /** The same for a plan that the driver should accept. */
  async make(planFor: (gpu: ObservedGpu) => Plan): Promise<void> {
    const refusal = await this.offer(planFor);
    if (refusal) throw refusal;
  }
}

type Work<Result> = (turn: Turn) => Promise<Result> | Result;

export class Bench {
  private readonly drivers: Drivers;
  private ownLastTurn: string | undefined;
  /** For each mode that the GPU has not gone into, why it is not asked again. */
  private readonly closedModes = new Map<Mode, string>();

  constructor(
    readonly host: Host,
    readonly address: PciAddress,
    readonly triesMig: boolean,
  ) {
    this.drivers = new Drivers(host);
  }

  /** The tool's answers are kept from one turn to the next, unless another command has had the GPUs in between. */
  async turn<Result>(work: Work<Result>, asksAnew = false): Promise<Result> {
    const { host, drivers, address } = this;
    try {
      return await withGpus(host, async (lockHost, previous) => {
        if (asksAnew || previous === undefined || previous !== this.ownLastTurn) drivers.forget();
        const turn = new Turn(drivers, address, lockHost);
        await turn.observe();
        return work(turn);
      });
    } finally {
      this.ownLastTurn = lastTurn(host);
    }
  }

  /** A turn on a GPU that is still the test's own, and runs no vGPU that has a type. */
  trial<Result>(work: Work<Result>): Promise<Result> {
    const { host, address } = this;
    return this.turn(async (turn) => {
      if (host.stopMarks.selftestRecord(address) === undefined) {
        throw new Disturbed(`another command has put ${address} back into service`);
      }
      const strangers = listedVgpus(turn.gpu).map(({ id }) => id);
      if (strangers.length > 0) {
        throw new Disturbed(`${address} runs ${someOf(strangers)}, and the test needs it empty`, undefined, 'in-use');
      }
      return work(turn);
    });
  }

  /** A trial that begins and ends with an empty GPU in this mode. A GPU without modes counts as being in one-size mode. */
  trialIn<Result>(mode: Mode, work: Work<Result>): Promise<Result> {
    return this.trial(async (turn) => {
      const whyNot = this.whyNotIn(turn.gpu, mode);
      if (whyNot !== undefined) throw new NotTried(whyNot);
      try {
        await this.enter(turn, mode);
        return await work(turn);
      } finally {
        // After a signal, the last observation is out of date.
        await this.host.interrupts.check();
        await this.empty(turn);
      }
    });
  }

  whyNotIn(gpu: ObservedGpu, mode: Mode): string | undefined {
    const has = { 'one-size': true, mixed: gpu.canMix, mig: gpu.canMig }[mode];
    if (!this.triesMig && gpu.mode === 'mig') return 'it is in MIG mode, which is touched only with --mig';
    if (has === false) return `it has no ${MODE_NAMES[mode]}`;
    if (mode === 'mig' && !this.triesMig) return 'MIG is tried only with --mig';
    const { has: settings, exclusions } = gpu.settings;
    const inTheWay = exclusions.find(
      ({ key, value, beside }) => beside === mode && value && settings[key]?.value === value,
    );
    return inTheWay ? `its ${SETTINGS[inTheWay.key].noun} rules ${MODE_NAMES[mode]} out` : this.closedModes.get(mode);
  }

  private async enter(turn: Turn, mode: Mode): Promise<void> {
    if (!turn.gpu.features.hasModes) return;
    const [failure] = await failuresOf(() => turn.make((gpu) => planTrial(gpu, { mode, restart: true, prune: true })));
    const now = turn.gpu.mode;
    if (!failure && now === mode) return;
    if (failure instanceof Postponed) {
      const why = 'its driver changes the MIG mode only at a reboot';
      this.closedModes.set(mode, why);
      throw new NotTried(why);
    }
    this.closedModes.set(mode, `it did not go into ${MODE_NAMES[mode]}`);
    throw failure ?? new Failure(`it does not show ${MODE_NAMES[mode]}${isUnknown(now) ? `: ${now.unknown}` : ''}`);
  }

  private async empty(turn: Turn): Promise<void> {
    try {
      await turn.make(planEmptying);
    } catch (error) {
      if (!(error instanceof Failure) || error instanceof Interrupted) throw error;
      throw new Disturbed(error.reason, error.advice, error.kind);
    }
  }
}
