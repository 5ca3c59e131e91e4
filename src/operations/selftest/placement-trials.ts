/** What is assumed of where the driver puts a new vGPU, and of moving it. */
import { Failure } from '../../common/errors';
import { generateUuid } from '../../common/names';
import { notTried, ok, type Verdict, wrong } from '../../gpu/drivers/assumption';
import type { ObservedVgpu, PresentInstance, VgpuType } from '../../gpu/model';
import {
  freePlacements,
  mostToAskFor,
  oneTypeOfEachProfile,
  oneTypeOfEachSize,
  placedAt,
  planEmptyInstances,
  planMore,
} from '../../gpu/plan/trials';
import { ifKnown } from '../../gpu/unknown';
import type { Assumption } from './assumption';
import { NotTried, type Turn } from './bench';
import { TYPES_APPEAR } from './catalogue-trials';
import { nameOf } from './room-trials';

/** Makes one vGPU where the driver puts it, and moves it if there is a `placement`. */
export async function addOne(turn: Turn, type: VgpuType, placement?: number): Promise<ObservedVgpu> {
  const before = new Set(turn.gpu.vgpus.map(({ id }) => id));
  await turn.make((gpu) => {
    const planned = planMore(gpu, [type], 'driver', generateUuid);
    return placement === undefined ? planned : placedAt(planned, placement);
  });
  const made = turn.gpu.vgpus.find(({ id }) => !before.has(id));
  if (!made) throw new Failure(`the driver took a ${nameOf(type)}, but does not show it`, undefined, 'driver');
  return made;
}

function requirePlacements({ gpu }: Turn): void {
  if (gpu.canPlace !== true) throw new NotTried('its driver does not show where a vGPU sits');
}

function misplaced(type: VgpuType, expected: number, { placement }: ObservedVgpu): Verdict | undefined {
  const seen = ifKnown(placement);
  if (seen === expected) return undefined;
  return wrong(`a ${nameOf(type)} at ${expected}`, seen === undefined ? 'its place is not shown' : `it is at ${seen}`);
}

/** A vGPU is moved from the first place to the last, and the next one then gets the first. */
async function tryMove(turn: Turn, type: VgpuType, first: number, last: number): Promise<Verdict> {
  return (
    misplaced(type, last, await addOne(turn, type, last)) ??
    misplaced(type, first, await addOne(turn, type)) ??
    ok(`a ${nameOf(type)} moved from ${first} to ${last}, and the next one took ${first}`)
  );
}

export const FIRST_PLACEMENT: Assumption = {
  name: 'first-placement',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('mixed', async (turn) => {
      requirePlacements(turn);
      const types = oneTypeOfEachSize(turn.gpu);
      const seen: number[] = [];
      // Going up in size leaves gaps, which the small ones then find on the way down.
      for (const type of [...types, ...types.toReversed()]) {
        const [expected] = freePlacements(turn.gpu, type);
        if (expected === undefined || mostToAskFor(turn.gpu, 0) === 0) continue;
        const fault = misplaced(type, expected, await addOne(turn, type));
        if (fault) return fault;
        seen.push(expected);
      }
      return seen.length > 0
        ? ok(`new vGPUs took the placements ${seen.join(', ')}`)
        : notTried('no placements are known');
    }),
};

export const MOVE_PLACEMENT: Assumption = {
  name: 'move-placement',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('mixed', (turn) => {
      requirePlacements(turn);
      const type = oneTypeOfEachSize(turn.gpu).findLast((each) => freePlacements(turn.gpu, each).length > 1);
      const [first = 0, ...others] = type ? freePlacements(turn.gpu, type) : [];
      return type ? tryMove(turn, type, first, Math.max(...others)) : notTried('no type has two placements');
    }),
};

/** Makes all the GPU instances of the smallest profile, highest start first as the planner does, and sorts them by id. */
async function withEmptyInstances(turn: Turn): Promise<[VgpuType, PresentInstance, PresentInstance]> {
  requirePlacements(turn);
  const [type] = oneTypeOfEachProfile(turn.gpu);
  const profile = ifKnown(turn.gpu.profiles)?.find(({ id }) => id === type?.profile);
  const wanted =
    profile?.starts
      .toReversed()
      .slice(0, profile.maxInstances)
      .map((start) => ({ profile: profile.id, name: profile.name, size: profile.size, start })) ?? [];
  await turn.make((gpu) => planEmptyInstances(gpu, wanted));
  const [lowest, ...others] = (ifKnown(turn.gpu.instances) ?? []).toSorted((a, b) => a.id - b.id);
  const highest = others.at(-1);
  if (!type || !lowest || !highest) throw new NotTried('its smallest profile does not have two instances');
  return [type, lowest, highest];
}

export const LOWEST_INSTANCE: Assumption = {
  name: 'lowest-instance',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('mig', async (turn) => {
      const [type, { id, start }] = await withEmptyInstances(turn);
      return misplaced(type, start, await addOne(turn, type)) ?? ok(`a new vGPU took the instance ${id}, at ${start}`);
    }),
};

export const MOVE_INSTANCE: Assumption = {
  name: 'move-instance',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('mig', async (turn) => {
      const [type, lowest, highest] = await withEmptyInstances(turn);
      return tryMove(turn, type, lowest.start, highest.start);
    }),
};
