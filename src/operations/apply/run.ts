/** `apply`: the GPUs and the definitions of a file as one plan, all or nothing. */
import type { Change } from '../../common/change';
import type { DeviceId } from '../../common/device';
import type { HostFile } from '../../config/input';
import { Drivers } from '../../gpu/drivers/index';
import { changesIn, withoutStages } from '../../gpu/plan/changes';
import type { Host } from '../../host/host';
import { changesOf, type PlanOptions, type PlanOutcome, previewThenRun, type Run, runPlan, type Work } from '../engine';
import { deviceStartJob, involvesStoredGpu } from '../gpu/device-start';
import { planJob, Preview } from '../gpu/job';
import { withGpus } from '../gpu/locking';
import { runJob, runPlans } from '../gpu/runner';
import { GpuPart } from './gpus';
import { type DefinitionPlan, planDefinitions } from './steps';
import { madeByGpuSet } from './warnings';

export interface Applying {
  readonly prune: boolean;
  readonly force: boolean;
}

export interface ApplyOutcome extends PlanOutcome {
  /** Why it cannot be told whether the host is as the file says. */
  readonly doubts: readonly string[];
}

export async function applyHostFile(
  host: Host,
  file: HostFile,
  { prune, force }: Applying,
  options: PlanOptions,
): Promise<ApplyOutcome> {
  const { definitions } = file;
  const drivers = new Drivers(host);
  const gpus = file.gpus && new GpuPart(host, file.gpus, definitions, prune);
  const preview = gpus && new Preview(drivers, gpus);

  const definitionPlan = (): DefinitionPlan => {
    if (!definitions) return { steps: [], onGpus: [], leaving: [] };
    const isGpuSets = madeByGpuSet(host);
    const named = new Set(definitions.map(({ uuid }) => uuid));
    // A file that leaves out the GPUs leaves their vGPUs alone. A bare array is about every definition, as it always was.
    const isElsewhere = (device: DeviceId): boolean =>
      gpus ? gpus.covers(device) : prune && !file.isBareArray && !named.has(device.uuid) && isGpuSets(device);
    return planDefinitions(host, definitions, { prune, force, isElsewhere });
  };
  const definitionChanges = async ({ steps, onGpus, leaving }: DefinitionPlan): Promise<Change[]> => {
    const plans = await planJob(drivers, deviceStartJob(host, onGpus, leaving));
    return [...changesOf(steps), ...plans.flatMap((plan) => changesIn(withoutStages(plan, ['removals'])))];
  };
  const allChanges = async (): Promise<Change[]> => [
    ...((await preview?.make(options.dryRun))?.flatMap(changesIn) ?? []),
    ...(await definitionChanges(definitionPlan())),
  ];
  // The vGPUs that go through the planner come last, by when the removals have made room for them.
  const performDefinitions = async (run: Run, { steps, onGpus }: DefinitionPlan): Promise<void> => {
    await run.perform(steps);
    await runJob({ drivers, run, force }, deviceStartJob(host, onGpus));
  };
  const runOptions = { ...options, retryVetoed: true } as const;
  const runDefinitions = (): Promise<PlanOutcome> => {
    drivers.forget();
    // The plan is made outside the engine, since one that is refused has its own last word.
    const planned = definitionPlan();
    return runPlan(host, (run) => performDefinitions(run, planned), runOptions);
  };
  const runAll = (): Promise<PlanOutcome> => {
    if (!gpus || !preview) {
      const locked = (): Promise<PlanOutcome> => host.locks.withHost(runDefinitions);
      return involvesStoredGpu(host, [...new Set(definitions?.map(({ parent }) => parent))])
        ? withGpus(host, locked)
        : locked();
    }
    return withGpus(host, async (lockHost, previousTurn) => {
      const plans = await preview.confirm(previousTurn);
      // While another command was at work, the definitions were not checked, and that must come before the first change.
      if (!hasPreviewed) definitionPlan();
      const work: Work = async (run) => {
        await runPlans({ drivers, run, lockHost }, gpus, plans);
        if (definitions) await lockHost();
        await performDefinitions(run, definitionPlan());
      };
      return runPlan(host, work, runOptions);
    });
  };
  let hasPreviewed = false;
  const outcome = await previewThenRun(
    host,
    options,
    preview?.isBusy ?? false,
    () => allChanges().finally(() => (hasPreviewed = true)),
    runAll,
  );
  return { ...outcome, doubts: [...(gpus?.doubts.values() ?? [])] };
}
