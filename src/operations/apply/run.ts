/** `apply`: the GPUs and the definitions of a file as one plan, all or nothing. */
import type { Change } from '../../common/change';
import type { DeviceId } from '../../common/device';
import type { HostFile } from '../../config/input';
import { changesIn, type Plan } from '../../gpu/plan/changes';
import type { Host } from '../../host/host';
import { changesOf, inTurn, type PlanOptions, type PlanOutcome, previewThenRun, runPlan, type Step } from '../engine';
import { forecast, gpuContext, needsFunctions, stagesOf } from '../gpu/job';
import { involvesStoredGpu, prepareFor } from '../gpu/prepare';
import { GpuPart } from './gpus';
import { type DefinitionPlan, planDefinitions } from './steps';
import { madeByGpuSet } from './warnings';

export interface Applying {
  readonly prune: boolean;
  readonly force: boolean;
}

/** The vGPUs that need their GPU prepared come last, by when the removals have made room for them. */
async function* definitionStages(
  host: Host,
  { steps, onGpus }: DefinitionPlan,
  force: boolean,
  isPreview: boolean,
): AsyncGenerator<readonly Step[]> {
  yield steps;
  if (onGpus.length === 0) return;
  let preparation = await prepareFor(host, onGpus);
  if (preparation.isPartial && !isPreview) {
    yield preparation.steps;
    preparation = await prepareFor(host, onGpus);
  }
  yield [...preparation.steps, ...onGpus.map((device) => preparation.startStep(device, force))];
}

export function applyHostFile(
  host: Host,
  file: HostFile,
  { prune, force }: Applying,
  options: PlanOptions,
): Promise<PlanOutcome> {
  const { definitions } = file;
  const context = gpuContext(host);
  const gpus = file.gpus && new GpuPart(host, file.gpus, definitions, prune);
  let plans: Plan[] | undefined;

  const definitionPlan = (): DefinitionPlan => {
    if (!definitions) return { steps: [], onGpus: [] };
    const isGpuSets = madeByGpuSet(host);
    const named = new Set(definitions.map(({ uuid }) => uuid));
    // A file that leaves out the GPUs leaves their vGPUs alone. A bare array is about every definition, as it always was.
    const isElsewhere = (device: DeviceId): boolean =>
      gpus ? gpus.covers(device) : prune && !file.isBareArray && !named.has(device.uuid) && isGpuSets(device);
    return planDefinitions(host, definitions, { prune, force, isElsewhere });
  };
  const preview = async (): Promise<Change[]> => {
    plans = gpus && (await forecast(context, gpus, options.dryRun));
    const changes: Change[][] = [plans?.flatMap(changesIn) ?? []];
    for await (const steps of definitionStages(host, definitionPlan(), force, true)) changes.push(changesOf(steps));
    return changes.flat();
  };
  const runOptions = { ...options, retryVetoed: true } as const;
  // The plan is made outside the engine, since one that is refused has its own last word.
  const runDefinitions = (): Promise<PlanOutcome> =>
    runPlan(host, inTurn(definitionStages(host, definitionPlan(), force, false)), runOptions);
  const run = (): Promise<PlanOutcome> => {
    if (!gpus) {
      const needsGpus = involvesStoredGpu(host, [...new Set(definitions?.map(({ parent }) => parent))]);
      return needsGpus ? host.locks.withGpusAndHost(runDefinitions) : host.locks.withHost(runDefinitions);
    }
    return host.locks.withGpusThenHost(async (lockHost) => {
      // The preview is passed over while another command is at work, and must still come before the first change.
      if (!plans) await preview();
      async function* stages(part: GpuPart): AsyncGenerator<readonly Step[]> {
        yield* stagesOf(context, part, { lockHost, atOnce: !needsFunctions(plans) });
        await lockHost();
        yield* definitionStages(host, definitionPlan(), force, false);
      }
      return runPlan(host, inTurn(stages(gpus)), runOptions);
    });
  };
  return previewThenRun(host, options, preview, run);
}
