/** What a command wants of some GPUs, and how that is planned, shown and done. */
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import { entriesOf } from '../../common/settings';
import type { Drivers } from '../../gpu/drivers/index';
import type { GpuEntry } from '../../gpu/inventory';
import type { ObservedGpu } from '../../gpu/model';
import { busyAmong, observe } from '../../gpu/observe';
import { changesIn, type Plan, problemsOf } from '../../gpu/plan/changes';
import { asFailure, type Problem } from '../../gpu/plan/problems';
import { lastTurn } from './locking';
import { warnOfVms } from './vm-warnings';

export interface GpuJob {
  select(): GpuEntry[];
  /** Undefined passes over the GPU. It is asked again whenever the GPU has been observed again. */
  planFor(gpu: ObservedGpu): Plan | undefined;
  /** Hears of all the plans together, and throws to refuse them. */
  check?(plans: readonly Plan[]): void;
}

export function refuseIf(plan: Plan, ...severities: Problem['severity'][]): Plan {
  const [problem] = problemsOf(plan, ...severities);
  if (problem) throw asFailure(problem);
  return plan;
}

/** For a command that is all or nothing. */
export function accepted(plan: Plan): Plan {
  return refuseIf(plan, 'refused');
}

/** A change under MIG needs more answers from the tool than it takes to see that there is nothing to do. */
async function planInDetail(
  drivers: Drivers,
  entries: readonly GpuEntry[],
  planFor: GpuJob['planFor'],
): Promise<Plan[]> {
  const planAll = (gpus: readonly ObservedGpu[]): Plan[] => gpus.flatMap((gpu) => planFor(gpu) ?? []);
  const gpus = await observe(drivers, entries, 'brief');
  const needsMore = (plan: Plan): boolean =>
    (plan.layout.mode ?? plan.gpu.mode) === 'mig' && changesIn(plan).length > 0;
  try {
    const plans = planAll(gpus);
    if (!plans.some(needsMore)) return plans;
  } catch (error) {
    if (!(error instanceof Failure) || !gpus.some(({ canMig }) => canMig === true)) throw error;
  }
  return planAll(await observe(drivers, entries, 'full'));
}

/** A GPU's settings are asked about only once a plan would change them, or where some are stored. */
export async function observeAndPlan(
  drivers: Drivers,
  entries: readonly GpuEntry[],
  planFor: GpuJob['planFor'],
): Promise<Plan[]> {
  const plans = await planInDetail(drivers, entries, planFor);
  const tuned = plans.flatMap(({ gpu, stages }) => {
    const changing = stages.modes.flatMap((change) =>
      change.action === 'tune' ? entriesOf(change.tuning.values) : [],
    );
    return changing.length > 0
      ? { model: gpu.model, address: gpu.address, changing: changing.map(([key]) => key) }
      : [];
  });
  let hasAsked = false;
  for (const [session, own] of groupBy(tuned, ({ model }) => drivers.of(model))) {
    if (await session.askSettings(own)) hasAsked = true;
  }
  return hasAsked ? planInDetail(drivers, entries, planFor) : plans;
}

/** The plans of a job, with nothing changed. Throws for what is bound to fail. */
export async function planJob(drivers: Drivers, job: GpuJob): Promise<Plan[]> {
  const entries = job.select();
  const busy = busyAmong(drivers.host, entries);
  for (const { card } of busy) await drivers.of(card?.model).awaitTool();
  const plans = await observeAndPlan(drivers, busy.length > 0 ? job.select() : entries, (gpu) => job.planFor(gpu));
  job.check?.(plans);
  return plans;
}

/** A job's plans from before the lock was taken. They still hold if no other command has had the GPUs since. */
export class Preview {
  private readonly turn: string | undefined;
  private plans: Plan[] | undefined;

  constructor(
    private readonly drivers: Drivers,
    private readonly job: GpuJob,
  ) {
    this.turn = lastTurn(drivers.host);
  }

  get isBusy(): boolean {
    return this.turn === undefined;
  }

  async make(isDryRun: boolean): Promise<Plan[]> {
    const { host } = this.drivers;
    this.plans = await planJob(this.drivers, this.job);
    for (const plan of this.plans) {
      if (isDryRun) warnOfVms(host, plan);
      else refuseIf(plan, 'needs-tool');
      const isWorthSaying = isDryRun || plan.layout.file === 'remove';
      for (const { reason } of isWorthSaying ? problemsOf(plan, 'unchecked') : []) host.log.warn(reason);
    }
    return this.plans;
  }

  /** For the holder of the lock. */
  async confirm(previousTurn: string | undefined): Promise<Plan[]> {
    if (this.plans && !this.isBusy && previousTurn === this.turn) return this.plans;
    this.drivers.forget();
    return this.make(false);
  }
}
