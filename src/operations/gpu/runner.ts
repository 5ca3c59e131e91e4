/** Observe, plan, run: the one loop that every change to a GPU goes through. */
import type { Change } from '../../common/change';
import { Failure } from '../../common/errors';
import { isUuid, type PciAddress } from '../../common/names';
import { driverOf, Drivers } from '../../gpu/drivers/index';
import { awaitVfs, noteEnabledVfs } from '../../gpu/drivers/vfs';
import { Inventory } from '../../gpu/inventory';
import { withPaused } from '../../gpu/model';
import { noteCatalogue } from '../../gpu/noted-catalogue';
import { changesIn, type Plan, type Stage, STAGES, stagesUpTo, withoutStages } from '../../gpu/plan/changes';
import type { Host } from '../../host/host';
import { type PlanOptions, type PlanOutcome, previewThenRun, type Run, runPlan } from '../engine';
import { type GpuJob, observeAndPlan, planJob, Preview, refuseIf } from './job';
import { type LockHost, withGpus } from './locking';
import { stepsOfStage } from './steps';
import { warnOfVms } from './vm-warnings';

/** A rebind, the VFs, the removals, the mode and the instances can each call for another observation. */
const MAX_ROUNDS = 10;

/** The caller holds the lock on the GPUs. */
export interface GpuContext {
  readonly drivers: Drivers;
  readonly run: Run;
  /** Left out by a caller that holds the locks of all the mediated devices that it changes. */
  readonly lockHost?: LockHost | undefined;
  /** Goes ahead even if a callout script refuses. */
  readonly force?: boolean | undefined;
}

type Replanner = Omit<GpuJob, 'select'>;

/** Only the commands that hold the lock on the GPUs change a VF, while any command may change a mediated device. */
function needsHostLock(plans: readonly Plan[]): boolean {
  const hasMdevs = ({ gpu }: Plan): boolean => gpu.division?.vgpus === 'mdev' || gpu.vgpus.some(({ id }) => isUuid(id));
  return (
    !plans.some(({ stages }) => stages.functions.length > 0) &&
    plans.some((plan) => hasMdevs(plan) && changesIn(plan).length > 0)
  );
}

/** Performs the plans. Where the driver shows more after a stage, it observes and plans again at that point. */
export async function runPlans(context: GpuContext, job: Replanner, first: readonly Plan[]): Promise<void> {
  const { drivers, run, lockHost, force = false } = context;
  const replanner = new Replanning(drivers, job);
  let plans = first;
  for (let round = 0; round < MAX_ROUNDS; round++) {
    if (needsHostLock(plans) && (await lockHost?.())) plans = await replanner.again(plans, () => true);
    for (const plan of plans) refuseIf(plan, 'needs-tool');
    for (const { gpu } of plans) {
      noteCatalogue(drivers.host, gpu);
      noteEnabledVfs(drivers.host, gpu);
    }
    const last = STAGES.find((stage) => plans.some(({ observeAgainAfter }) => observeAgainAfter === stage));
    for (const stage of stagesUpTo(last)) {
      if (stage === 'removals') for (const plan of plans) warnOfVms(drivers.host, plan);
      await run.perform(stepsOfStage(drivers, plans, stage, force));
    }
    plans = plans.filter(({ gpu }) => !run.hasGivenUpOn(gpu.address));
    if (last === undefined) return;
    plans = await replanner.after(last, plans);
  }
  throw new Failure(
    'the GPUs do not stay as they are set',
    'Something else may be changing them. `mdevctl doctor` looks for why.',
    'driver',
  );
}

export async function runJob(context: GpuContext, job: GpuJob): Promise<void> {
  await runPlans(context, job, await planJob(context.drivers, job));
}

class Replanning {
  private readonly awaited = new Set<PciAddress>();

  constructor(
    private readonly drivers: Drivers,
    private readonly job: Replanner,
  ) {}

  async after(stage: Stage, plans: readonly Plan[]): Promise<Plan[]> {
    if (stage !== 'functions') {
      const rest = plans.map((plan) => withoutStages(plan, stagesUpTo(stage)));
      return this.again(rest, ({ observeAgainAfter }) => observeAgainAfter === stage, true);
    }
    const { host, patience } = this.drivers;
    for (const { gpu, stages } of plans) {
      if (!stages.functions.some(({ action }) => action === 'enable' || action === 'wait')) continue;
      await awaitVfs(host, driverOf(gpu.model), gpu.address, patience.driverSeconds);
      this.awaited.add(gpu.address);
    }
    return this.again(plans, () => true);
  }

  /** `hasStopped` once the plans' removals have been made. */
  async again(plans: readonly Plan[], isStale: (plan: Plan) => boolean, hasStopped = false): Promise<Plan[]> {
    const inventory = new Inventory(this.drivers.host);
    const stale = new Map(plans.filter(isStale).map(({ gpu }) => [gpu.address, gpu]));
    const fresh = await observeAndPlan(
      this.drivers,
      [...stale.keys()].map((address) => inventory.at(address)),
      (observed) => {
        const gpu = withPaused(observed, (hasStopped && stale.get(observed.address)?.vgpus) || []);
        // A driver that has not taken up a VF after one wait is not waited for again.
        return this.job.planFor(this.awaited.has(gpu.address) ? { ...gpu, vfs: { ...gpu.vfs, awaited: 0 } } : gpu);
      },
    );
    const all = plans.flatMap((plan) =>
      isStale(plan) ? fresh.filter(({ gpu }) => gpu.address === plan.gpu.address) : plan,
    );
    this.job.check?.(all);
    return all;
  }
}

/** Does a job, all or nothing, or with `dryRun` only shows it. */
export function doJob(host: Host, job: GpuJob, options: PlanOptions): Promise<PlanOutcome> {
  const drivers = new Drivers(host);
  const preview = new Preview(drivers, job);
  const changes = async (): Promise<Change[]> => (await preview.make(options.dryRun)).flatMap(changesIn);
  return previewThenRun(host, options, preview.isBusy, changes, () =>
    withGpus(host, async (lockHost, previousTurn) => {
      const plans = await preview.confirm(previousTurn);
      return runPlan(host, (run) => runPlans({ drivers, run, lockHost }, job, plans), options);
    }),
  );
}
