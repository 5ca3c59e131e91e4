import type { Device } from '../../common/device';
import { defineStep, modifyStep, startStep, stopStep, undefineStep } from '../device-steps';
import type { Step } from '../engine';
import type { Host } from '../host';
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

/** The steps that make a host match a file. Throws if any is known to fail. */
export function applySteps(host: Host, wanted: readonly Device[], prune: boolean, force: boolean): Step[] {
  const differences = findDifferences(host, wanted, prune);
  preflight(host, wanted, differences, force);
  return differences.map((difference) => {
    const step = plainStep(host, difference, force);
    const needsRestart = 'needsRestart' in difference && difference.needsRestart;
    return needsRestart ? { ...step, change: { ...step.change, remark: NEEDS_RESTART } } : step;
  });
}
