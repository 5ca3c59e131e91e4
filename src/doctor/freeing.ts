/** Who has the room that a vGPU needs, and how to get it. The planner is the judge of what is enough. */
import { inTurn, remarked } from '../common/fix';
import { someOf } from '../common/text';
import { describeVgpu } from '../common/vgpu';
import { describeOwner, isStale, type ObservedGpu, type ObservedVgpu } from '../gpu/model';
import type { Survey } from './survey';
import { shutdownFix } from './vm-fixes';

/** The fewest of the first `candidates` that are enough. Undefined if not even all are. */
export function fewestOf<Item>(candidates: readonly Item[], isEnough: (some: Item[]) => boolean): Item[] | undefined {
  if (!isEnough([...candidates])) return undefined;
  let some = [...candidates];
  for (const candidate of candidates.toReversed()) {
    const others = some.filter((each) => each !== candidate);
    if (isEnough(others)) some = others;
  }
  return some;
}

/** The vGPUs whose room is free once they stop, with those first that would be missed least. */
export function removable({ vgpus }: Pick<ObservedGpu, 'vgpus'>): ObservedVgpu[] {
  const cost = (vgpu: ObservedVgpu): number =>
    isStale(vgpu) ? 0 : (vgpu.heldBy === null ? 0 : 8) + (vgpu.claim ? 4 : 0) + (vgpu.start ? 1 : 2);
  return vgpus
    .filter(
      ({ running, start, type, claim }) => running && (type === undefined ? claim !== undefined : start !== 'auto'),
    )
    .sort((a, b) => cost(a) - cost(b));
}

export function describeOccupants(vgpus: readonly ObservedVgpu[]): string {
  const useOf = ({ heldBy, claim, start }: ObservedVgpu): string => {
    if (heldBy !== null) return `in use by ${heldBy}`;
    return claim ? `claimed by ${describeOwner(claim)}` : `${start ? 'stored' : 'transient'} and idle`;
  };
  return someOf(vgpus.map((vgpu) => `${describeVgpu(vgpu)} [${useOf(vgpu)}]`));
}

export function freeingFix(survey: Survey, vgpus: readonly ObservedVgpu[]): string {
  const steps = vgpus.flatMap(({ id, heldBy, claim }) => {
    const release = `mdevctl gpu release ${id}`;
    if (heldBy === null) return claim ? remarked(release, `${describeOwner(claim)} loses it`) : release;
    const shutdown = shutdownFix(survey, id, 'or migrate that VM');
    // The hook ends a VM's claim with the VM.
    return claim?.isVm && survey.host.vms.hasHook() ? shutdown : [shutdown, release];
  });
  return inTurn(...steps);
}
