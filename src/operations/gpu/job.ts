/** Observe, plan, run: the loop that every change to GPUs goes through. */
import type { Change } from '../../common/change';
import { Failure } from '../../common/errors';
import type { PciAddress, VfioId } from '../../common/names';
import { oneLine, someOf } from '../../common/text';
import { describeVgpu } from '../../common/vgpu';
import { NvidiaSmi } from '../../gpu/drivers/nvidia/smi';
import { awaitOtherRuns } from '../../gpu/drivers/nvidia/sriov-manage';
import { type GpuEntry, Inventory, vgpuKey } from '../../gpu/inventory';
import type { Gpu, ObservedGpu } from '../../gpu/model';
import { type Looking, observe } from '../../gpu/observe';
import { changesIn, type Plan, problemsOf, type Stage, STAGES } from '../../gpu/plan/changes';
import { asFailure } from '../../gpu/plan/problems';
import type { Host } from '../../host/host';
import { inTurn, type PlanOptions, type PlanOutcome, previewThenRun, runPlan, type Step } from '../engine';
import { awaitFunctions, type GpuContext, USUAL_PATIENCE } from './functions';
import { PlanSteps } from './steps';

/** What a command wants of some GPUs. */
export interface GpuJob {
  select(): GpuEntry[];
  /** Undefined passes over the GPU. `isBegun` once vGPUs may have been removed from it. */
  planFor(gpu: ObservedGpu, isBegun: boolean): Plan | undefined;
  /** Hears of the plans after each look, and throws to refuse them. */
  check?(plans: readonly Plan[]): void;
}

/** A rebind, the functions, the removals and the mode can each call for another look. */
const MOST_LOOKS = 8;

export function gpuContext(host: Host, patience = USUAL_PATIENCE): GpuContext {
  return { host, smi: new NvidiaSmi(host), patience };
}

/** For a command that is all or nothing. */
export function accepted(plan: Plan): Plan {
  const [refusal] = problemsOf(plan, 'refused');
  if (refusal) throw asFailure(refusal);
  return plan;
}

/** While someone else's sriov-manage runs, a GPU looks broken, and our nvidia-smi would make that run fail. */
async function selectWhenQuiet({ host, patience }: GpuContext, job: GpuJob): Promise<GpuEntry[]> {
  const entries = job.select();
  if (!entries.some(({ driver }) => driver?.functions === 'all') || host.tools.runsOf('sriov-manage').length === 0) {
    return entries;
  }
  await awaitOtherRuns(host, patience.toolSeconds);
  return job.select();
}

/** The transient vGPUs that we have stopped are gone from sysfs, and may yet be wanted back with their ids. */
function remembering(gpu: ObservedGpu, before: Gpu): ObservedGpu {
  const known = new Set(gpu.vgpus.map(vgpuKey));
  const gone = before.vgpus.filter(
    (vgpu) => vgpu.running && vgpu.type !== undefined && vgpu.owner === undefined && !known.has(vgpuKey(vgpu)),
  );
  const remembered = gone.map((vgpu) => ({
    ...vgpu,
    running: false,
    start: undefined,
    definition: undefined,
    placement: undefined,
    heldBy: null,
  }));
  return { ...gpu, vgpus: [...gpu.vgpus, ...remembered] };
}

/** A driver that has not taken up a function after a wait is not waited for again. */
function settled(gpu: ObservedGpu): ObservedGpu {
  return { ...gpu, vfs: { ...gpu.vfs, awaited: 0 } };
}

export interface Locking {
  /** Takes the host's lock, which the functions do not need, and the rest does. */
  readonly lockHost: () => Promise<void>;
  /** Takes it before the first look, which spares a second where no functions are to come. */
  readonly atOnce: boolean;
}

/** The steps of a job, stage by stage. The caller holds the lock on the GPUs. `planned` stands for the first look. */
export async function* stagesOf(
  context: GpuContext,
  job: GpuJob,
  { lockHost, atOnce }: Locking,
  planned?: readonly Plan[],
): AsyncGenerator<Step[]> {
  const { host, smi } = context;
  const looking = { smi };
  const waitedFor = new Set<PciAddress>();
  const planFor = (gpu: ObservedGpu, isBegun: boolean): Plan[] =>
    [job.planFor(waitedFor.has(gpu.address) ? settled(gpu) : gpu, isBegun) ?? []].flat();
  /** Plans again for those that `isStale`. */
  const lookAgain = async (
    plans: readonly Plan[],
    isStale: (plan: Plan) => boolean,
    isBegun: boolean,
  ): Promise<Plan[]> => {
    const inventory = new Inventory(host);
    const gpus = await observe(
      host,
      plans.filter(isStale).map(({ gpu }) => inventory.at(gpu.address)),
      looking,
    );
    return plans.flatMap((plan) => {
      const gpu = gpus.find(({ address }) => address === plan.gpu.address);
      return gpu ? planFor(isBegun ? remembering(gpu, plan.gpu) : gpu, isBegun) : plan;
    });
  };

  let isHostLocked = atOnce;
  if (atOnce) await lockHost();
  if (!planned) smi.forgetStates();
  let plans =
    planned ??
    (await observe(host, await selectWhenQuiet(context, job), looking)).flatMap((gpu) => planFor(gpu, false));
  for (let looks = 1; looks <= MOST_LOOKS; looks++) {
    job.check?.(plans);
    refuseBlindPlans(plans);
    const due = (plan: Plan, stage: Stage): boolean => plan.stages[stage].length > 0;
    if (
      !isHostLocked &&
      !plans.some((plan) => due(plan, 'functions')) &&
      plans.some((plan) => changesIn(plan).length > 0)
    ) {
      await lockHost();
      isHostLocked = true;
      plans = await lookAgain(plans, () => true, false);
      continue;
    }
    const lastStage = STAGES.find((stage) => plans.some(({ observeAgainAfter }) => observeAgainAfter === stage));
    const makers = plans.map((plan) => new PlanSteps(context, plan));
    for (const stage of STAGES.slice(0, lastStage ? STAGES.indexOf(lastStage) + 1 : undefined)) {
      const steps: Step[][] = [];
      for (const maker of makers) {
        steps.push(
          (await maker.of(stage)).map((step) => ({
            ...step,
            subject: maker.plan.gpu.address,
            isPrerequisite: stage !== 'additions',
          })),
        );
      }
      yield steps.flat();
    }
    if (lastStage === undefined) return;
    if (lastStage === 'functions') {
      const isEnabled = ({ stages }: Plan): boolean =>
        stages.functions.some(({ action }) => action === 'enable' || action === 'wait');
      for (const { gpu } of plans.filter(isEnabled)) {
        await awaitFunctions(context, gpu.address);
        waitedFor.add(gpu.address);
      }
      const locksNow = !isHostLocked && plans.every((plan) => isEnabled(plan) || !due(plan, 'functions'));
      if (locksNow) await lockHost();
      isHostLocked ||= locksNow;
      plans = await lookAgain(plans, () => true, false);
    } else {
      const done = Object.fromEntries(STAGES.slice(0, STAGES.indexOf(lastStage) + 1).map((stage) => [stage, []]));
      const rest = plans.map((plan) => ({ ...plan, stages: { ...plan.stages, ...done } }));
      plans = await lookAgain(rest, ({ observeAgainAfter }) => observeAgainAfter === lastStage, true);
    }
  }
  throw new Failure(
    'the GPUs do not stay as they are set',
    'Something else may be changing them. `mdevctl doctor` looks for why.',
  );
}

export function warnIfNamed({ vms, log }: Host, id: VfioId, fate: string): void {
  const names = vms.naming(id) ?? [];
  if (names.length > 0) log.warn(`${fate}, and the VM ${someOf(names.map(oneLine))} names it`);
}

function warnOfVms(host: Host, plan: Plan): void {
  const { gpu, layout } = plan;
  if (
    !changesIn(plan).some(({ action }) => ['stop', 'undefine', 'store', 'forget', 'resize', 'disable'].includes(action))
  ) {
    return;
  }
  const kept = new Set(layout.vgpus.map(({ from }) => from));
  const functions = gpu.vfs.enabled.slice(0, layout.functions);
  for (const vgpu of gpu.vgpus) {
    const stays =
      vgpu.type === undefined
        ? layout.functions === undefined || functions.some((id) => id === vgpu.id)
        : kept.has(vgpu);
    const successor = layout.vgpus.find(({ id }) => id === vgpu.id);
    if (stays || (successor && successor.type === vgpu.type)) continue;
    const fate = successor ? `gets the type ${successor.name ?? successor.type}` : 'is removed';
    warnIfNamed(host, vgpu.id, `${describeVgpu(vgpu)} ${fate}`);
  }
}

/** The plans of a job, with nothing changed. Throws for what is bound to fail. */
export async function forecast(context: GpuContext, job: GpuJob, isDryRun: boolean): Promise<Plan[]> {
  const { host, smi } = context;
  const entries = await selectWhenQuiet(context, job);
  const look = (depth: Looking['depth']): Promise<ObservedGpu[]> => observe(host, entries, { smi, depth });
  const planAll = (gpus: readonly ObservedGpu[]): Plan[] => gpus.flatMap((gpu) => job.planFor(gpu, false) ?? []);
  const hasNothingToDo = (gpus: readonly ObservedGpu[]): boolean => {
    try {
      return planAll(gpus).every((plan) => changesIn(plan).length === 0);
    } catch (error) {
      if (error instanceof Failure) return false;
      throw error;
    }
  };
  const brief = await look('brief');
  const plans = planAll(
    brief.some(({ canMig }) => canMig === true) && !hasNothingToDo(brief) ? await look('full') : brief,
  );
  job.check?.(plans);
  if (!isDryRun) refuseBlindPlans(plans);
  for (const plan of plans) {
    if (isDryRun || plan.layout.file === 'remove')
      for (const { reason } of problemsOf(plan, 'unchecked')) host.log.warn(reason);
    warnOfVms(host, plan);
  }
  return plans;
}

/** A dry run can show a plan that needs a tool which does not answer. */
function refuseBlindPlans(plans: readonly Plan[]): void {
  const [problem] = plans.flatMap((plan) => problemsOf(plan, 'needs-tool'));
  if (problem) throw asFailure(problem);
}

export function needsFunctions(plans: readonly Plan[] | undefined): boolean {
  return plans?.some(({ stages }) => stages.functions.length > 0) ?? true;
}

/** Does a job, all or nothing, or with `dryRun` only shows it. */
export function doJob(host: Host, job: GpuJob, options: PlanOptions): Promise<PlanOutcome> {
  const context = gpuContext(host);
  let plans: Plan[] | undefined;
  const preview = async (): Promise<Change[]> =>
    (plans = await forecast(context, job, options.dryRun)).flatMap(changesIn);
  return previewThenRun(host, options, preview, () =>
    host.locks.withGpusThenHost((lockHost) =>
      runPlan(host, inTurn(stagesOf(context, job, { lockHost, atOnce: !needsFunctions(plans) })), options),
    ),
  );
}

/** For a command that has looked, and holds its locks, already. `replan` serves if the driver calls for another look. */
export function stagesOfPlan(
  context: GpuContext,
  planned: Plan,
  replan?: (gpu: ObservedGpu) => Plan,
): AsyncGenerator<Step[]> {
  const job: GpuJob = {
    select: () => [],
    planFor: (gpu) => replan && accepted(replan(gpu)),
  };
  return stagesOf(context, job, { lockHost: () => Promise.resolve(), atOnce: true }, [accepted(planned)]);
}
