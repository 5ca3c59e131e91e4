import type { Device, DeviceId } from '../../common/device';
import { unique } from '../../common/group';
import type { Uuid } from '../../common/names';
import type { Host } from '../../host/host';
import { defineStep, exactStopStep, modifyStep, startStep, undefineStep } from '../device-steps';
import type { Step } from '../engine';
import { gpuToPlanFor } from '../gpu/device-start';
import { refuseIfStopped } from '../gpu/lookup';
import { type Difference, findDifferences } from './differences';
import { preflight } from './preflight';
import { warnOfLosses } from './warnings';

export const NEEDS_RESTART = 'running, needs a restart';

function plainStep(host: Host, difference: Difference, force: boolean): Step {
  switch (difference.action) {
    case 'define':
      return defineStep(host, difference.device, force);
    case 'modify':
      return modifyStep(host, difference.file, difference.device, force);
    case 'undefine':
      return undefineStep(host, difference.file, force);
    case 'start':
      return startStep(host, difference.device, force);
    case 'stop':
      return exactStopStep(host, difference.device, force);
  }
}

function stepFor(host: Host, difference: Difference, force: boolean): Step {
  const step = plainStep(host, difference, force);
  const needsRestart = 'needsRestart' in difference && difference.needsRestart;
  return needsRestart ? { ...step, change: { ...step.change, remark: NEEDS_RESTART } } : step;
}

/** With no script to hear of each, new definitions that follow one another are written together. */
function runsOf(differences: readonly Difference[], joinsDefines: boolean): [Difference, ...Difference[]][] {
  const runs: [Difference, ...Difference[]][] = [];
  for (const difference of differences) {
    const run = runs.at(-1);
    if (joinsDefines && difference.action === 'define' && run?.[0].action === 'define') run.push(difference);
    else runs.push([difference]);
  }
  return runs;
}

export interface DefinitionPlan {
  readonly steps: readonly Step[];
  /** Devices that are to start after the steps, through their GPUs' planner. */
  readonly onGpus: readonly Device[];
  /** Those that the steps remove. */
  readonly leaving: readonly Uuid[];
}

interface Scope {
  readonly prune: boolean;
  readonly force: boolean;
  /** Tells the devices that are not this plan's business. */
  readonly isElsewhere: (device: DeviceId) => boolean;
}

/** What makes a host's definitions match a file. Throws if any step is known to fail. */
export function planDefinitions(
  host: Host,
  given: readonly Device[],
  { prune, force, isElsewhere }: Scope,
): DefinitionPlan {
  const wanted = given.filter((device) => !isElsewhere(device));
  const differences = findDifferences(host, wanted, prune, isElsewhere);
  const touched = [...differences, ...wanted.filter(({ definition }) => definition.start === 'auto')];
  for (const parent of unique(touched.map((each) => each.parent))) refuseIfStopped(host, parent);
  preflight(host, wanted, differences, force);
  warnOfLosses(host, differences);
  const onGpus = new Set(
    differences.flatMap((each) =>
      each.action === 'start' && gpuToPlanFor(host, each.device, true) ? each.device : [],
    ),
  );
  const plain = differences.filter((each) => each.action !== 'start' || !onGpus.has(each.device));
  const steps = runsOf(plain, plain.length > 1 && !host.callouts.hasScripts()).map((run): Step => {
    const [first, ...rest] = run;
    const step = stepFor(host, first, force);
    if (rest.length === 0) return step;
    const devices = run.flatMap((difference) => (difference.action === 'define' ? difference.device : []));
    const along = rest.map((difference) => stepFor(host, difference, force).change);
    return { change: step.change, along, perform: () => host.config.createAll(devices) };
  });
  return {
    steps,
    onGpus: [...onGpus],
    leaving: differences.flatMap(({ action, uuid }) => (action === 'undefine' ? uuid : [])),
  };
}
