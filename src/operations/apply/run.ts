import type { Device } from '../../common/device';
import { changesOf, type PlanOptions, type PlanOutcome, previewThenRun, runPlan, type Step } from '../engine';
import type { Host } from '../../host/host';
import { applySteps } from './steps';

export function applyManifest(
  host: Host,
  wanted: readonly Device[],
  { prune, force }: { readonly prune: boolean; readonly force: boolean },
  options: PlanOptions,
): Promise<PlanOutcome> {
  const checkedSteps = (): Step[] => applySteps(host, wanted, prune, force);
  const run = (): Promise<PlanOutcome> => {
    // Outside the engine, since a plan that is refused has its own last word.
    const steps = checkedSteps();
    return runPlan(host, [() => steps], { ...options, retryVetoed: true });
  };
  return previewThenRun(
    host,
    options,
    () => changesOf(checkedSteps()),
    () => host.locks.withHost(run),
  );
}
