/** `gpu stop`: all that is idle goes from a GPU, and all that is stored stays. */
import { oneLine, someOf } from '../../common/text';
import type { ObservedGpu, ObservedVgpu } from '../model';
import { ifKnown, isUnknown } from '../unknown';
import type { Plan } from './changes';
import { leftAlone, listedVgpus, presentLayout, storedMode, type WantedVgpu } from './layout';
import { plan } from './plan';
import { type Problem, refused } from './problems';
import { userOf } from './stopped';

export function vgpusInUse({ vgpus }: ObservedGpu): ObservedVgpu[] {
  return vgpus.filter((vgpu) => userOf(vgpu) !== null);
}

function stillInUse(gpu: ObservedGpu): Problem[] {
  const inUse = vgpusInUse(gpu);
  if (inUse.length === 0) return [];
  const uses = inUse.map((vgpu) => `${vgpu.id} is in use by ${userOf(vgpu)}`);
  const lease = inUse.find(({ heldBy }) => heldBy === null);
  const advice = [
    inUse.some(({ heldBy }) => heldBy !== null) && 'Shut that VM or container down, or migrate it.',
    lease && `\`mdevctl gpu release ${oneLine(lease.id)}\` takes a vGPU from its owner.`,
    'Then run this command again, or give it --wait.',
  ];
  const reason = `${gpu.address} takes no new vGPU, but is not yet empty: ${someOf(uses, 64)}`;
  return [refused('passing', reason, advice.filter(Boolean).join(' '), 'in-use')];
}

/** Without the vendor's tool the vGPUs still go, since a driver that is half upgraded has a tool that fails. */
function unseenInstances(gpu: ObservedGpu): Problem[] {
  if (storedMode(gpu) !== 'mig' || !isUnknown(gpu.instances)) return [];
  const reason = `on ${gpu.address}, could not check its MIG instances, which may remain: ${gpu.instances.unknown}`;
  return [{ severity: 'unchecked', cause: 'passing', reason }];
}

/** The vGPUs that are in use stay, with their GPU instances and all VFs, and the plan's problem names them. */
export function planDraining(gpu: ObservedGpu, disable: boolean): Plan {
  const inUse = vgpusInUse(gpu);
  const drained = (vgpu: ObservedVgpu): WantedVgpu[] => {
    if (inUse.includes(vgpu)) return [leftAlone(vgpu)];
    return vgpu.start ? [{ ...leftAlone(vgpu), runs: false, yieldsRoom: true }] : [];
  };
  // What keeps a GPU from offering vGPUs does not keep it from being emptied.
  const planned = plan(
    { ...gpu, obstacles: [] },
    {
      ...presentLayout(gpu),
      vgpus: listedVgpus(gpu).flatMap(drained),
      functions: disable && inUse.length === 0 ? 0 : undefined,
      mode: isUnknown(gpu.instances) ? undefined : ifKnown(gpu.mode),
      prune: true,
      isStopped: true,
    },
  );
  const refusals = planned.problems.filter(({ severity }) => severity === 'refused');
  return { ...planned, problems: [...stillInUse(gpu), ...refusals, ...unseenInstances(gpu)] };
}
