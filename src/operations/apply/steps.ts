import type { Device } from '../../common/device';
import { defineStep, modifyStep, startStep, stopStep, undefineStep } from '../device-steps';
import type { Step } from '../engine';
import type { Host } from '../../host/host';
import { type Difference, findDifferences } from './plan';
import { preflight } from './preflight';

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
      return stopStep(host, difference.device, force);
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

/** The steps that make a host match a file. Throws if any is known to fail. */
export function applySteps(host: Host, wanted: readonly Device[], prune: boolean, force: boolean): Step[] {
  const differences = findDifferences(host, wanted, prune);
  preflight(host, wanted, differences, force);
  return runsOf(differences, differences.length > 1 && !host.callouts.hasScripts()).map((run) => {
    const [first, ...rest] = run;
    const step = stepFor(host, first, force);
    if (rest.length === 0) return step;
    const devices = run.flatMap((difference) => (difference.action === 'define' ? difference.device : []));
    const along = rest.map((difference) => stepFor(host, difference, force).change);
    return { change: step.change, along, perform: () => host.config.createAll(devices) };
  });
}
