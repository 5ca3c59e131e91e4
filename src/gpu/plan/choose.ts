/** Chooses the GPU and the function for each vGPU that is wanted: for `gpu take`, libvirt's hook and `vm set` alike. */
import type { VfioId } from '../../common/names';
import { type Gpu, isStale, type PresentVgpu } from '../model';
import { candidatesFor } from './candidates';
import { type Plan, problemsOf } from './changes';
import { plan } from './plan';
import { mismatchedFile, type Problem } from './problems';
import { fewestToReclaim, staleIds } from './stale';
import { disabledByHand, stoppedRefusals } from './stopped';
import { type Choice, type Circumstances, layoutOf, type Want } from './wants';

/** Many vGPUs on many GPUs can be combined in too many ways to try them all. */
const MAX_TRIES = 2000;

export interface Chosen extends Choice {
  /** One for each GPU that is concerned. */
  readonly plans: readonly Plan[];
}

export interface NoChoice {
  /** The first that found no place. */
  readonly want: Want;
  /** Whether it would have found one but for the wants before it. */
  readonly isForOthers: boolean;
  /** Why the planner refused its candidates. */
  readonly problems: readonly Problem[];
}

export function isChosen(outcome: Chosen | NoChoice): outcome is Chosen {
  return 'placements' in outcome;
}

export function planChoice(gpu: Gpu, choice: Choice, isClaimed: boolean): Plan {
  const planned = plan(gpu, layoutOf(gpu, choice, isClaimed));
  return {
    ...planned,
    problems: [...mismatchedFile(gpu), ...stoppedRefusals(gpu), ...disabledByHand(gpu), ...planned.problems],
  };
}

function obstaclesTo(planned: Plan): Problem[] {
  return problemsOf(planned, 'refused', 'needs-tool');
}

/** Depth first, so each want gets its best place that leaves room for the later ones. */
function search(
  gpus: readonly Gpu[],
  wants: readonly Want[],
  reclaimed: readonly VfioId[],
  circumstances: Circumstances,
): Chosen | NoChoice {
  const wantedIds = wants.flatMap((want) => ('storedId' in want ? [] : (want.id ?? [])));
  const byAddress = new Map(gpus.map((gpu) => [gpu.address, gpu]));
  const problems: Problem[][] = [];
  let tries = 0;
  const extend = (chosen: Chosen): Chosen | undefined => {
    const depth = chosen.placements.length;
    const want = wants[depth];
    if (!want) return chosen;
    problems[depth] ??= [];
    const uncertain: Chosen[] = [];
    for (const placement of candidatesFor(gpus, want, { ...circumstances, chosen, wantedIds })) {
      const gpu = byAddress.get(placement.gpu);
      if (!gpu || tries++ > MAX_TRIES) break;
      const choice = { placements: [...chosen.placements, placement], reclaimed };
      const planned = planChoice(gpu, choice, circumstances.isClaimed);
      const next = { ...choice, plans: [...chosen.plans.filter((each) => each.gpu !== gpu), planned] };
      problems[depth].push(...obstaclesTo(planned));
      // A GPU that is sure to have room comes before one whose driver has yet to say.
      const found = planned.problems.length === 0 ? extend(next) : undefined;
      if (found) return found;
      if (planned.problems.length > 0 && obstaclesTo(planned).length === 0) uncertain.push(next);
    }
    return uncertain.reduce<Chosen | undefined>((found, next) => found ?? extend(next), undefined);
  };
  const found = extend({ placements: [], reclaimed, plans: [] });
  if (found) return found;
  const want = wants[problems.length - 1] as Want;
  const alone = problems.length > 1 ? search(gpus, [want], reclaimed, circumstances) : undefined;
  if (alone && !isChosen(alone)) return alone;
  return { want, isForOthers: alone !== undefined, problems: problems.at(-1) ?? [] };
}

/** Gives back the stale claims whose vGPUs are not in the way after all. */
function withFewestReclaimed(gpus: readonly Gpu[], { placements }: Choice, isClaimed: boolean): Chosen {
  const isDisplaced = (gpu: Gpu, { id, parent }: PresentVgpu): boolean =>
    placements.some((each) => each.id === id || (each.parent === parent && parent !== gpu.address));
  const choices = gpus.flatMap((gpu) => {
    const displaced = gpu.vgpus.filter((vgpu) => isStale(vgpu) && isDisplaced(gpu, vgpu)).map(({ id }) => id);
    const isUsed = placements.some((each) => each.gpu === gpu.address);
    const planWithout = (ids: readonly VfioId[]): Plan =>
      planChoice(gpu, { placements, reclaimed: [...displaced, ...ids] }, isClaimed);
    const others = isUsed ? staleIds(gpu).filter((id) => !displaced.includes(id)) : [];
    const doubts = isUsed ? planWithout(others).problems.length : 0;
    const more = fewestToReclaim(
      others,
      (ids) => obstaclesTo(planWithout(ids)).length === 0 && planWithout(ids).problems.length <= doubts,
    );
    return isUsed || displaced.length > 0 ? { reclaimed: [...displaced, ...more], plan: planWithout(more) } : [];
  });
  return {
    placements,
    reclaimed: choices.flatMap(({ reclaimed }) => reclaimed),
    plans: choices.map((each) => each.plan),
  };
}

/** All the wants get a place, or none does. The room of stale claims is taken only if there is no other. */
export function choose(gpus: readonly Gpu[], wants: readonly Want[], circumstances: Circumstances): Chosen | NoChoice {
  const plain = search(gpus, wants, [], circumstances);
  const stale = gpus.flatMap(staleIds);
  if (isChosen(plain) || stale.length === 0) return plain;
  const reclaiming = search(gpus, wants, stale, circumstances);
  return isChosen(reclaiming) ? withFewestReclaimed(gpus, reclaiming, circumstances.isClaimed) : plain;
}
