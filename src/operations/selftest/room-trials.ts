/** What is assumed of room: the planner predicts what fits, and the driver is asked until it refuses. */
import { generateUuid } from '../../common/names';
import { notTried, ok, type Verdict, wrong } from '../../gpu/drivers/assumption';
import { type Gpu, type Mode, offerOf, type VgpuType } from '../../gpu/model';
import { roomFor } from '../../gpu/plan/additions';
import { problemsOf } from '../../gpu/plan/changes';
import { MODE_NAMES } from '../../gpu/plan/modes';
import {
  mostToAskFor,
  oneTypeOfEachProfile,
  oneTypeOfEachSize,
  planEmptying,
  planMore,
  typesBySize,
  withoutMaxima,
} from '../../gpu/plan/trials';
import type { Failure } from '../../common/errors';
import type { Assumption } from './assumption';
import { NotTried, type Turn } from './bench';
import { TYPES_APPEAR } from './catalogue-trials';

/** The GPU gets the vGPUs of `beside` first, and is then filled with `type`. */
interface Filling {
  readonly type: VgpuType;
  readonly beside?: readonly VgpuType[];
}

export function nameOf({ id, name }: VgpuType): string {
  return name ?? id;
}

function times(count: number, type: VgpuType): VgpuType[] {
  return Array<VgpuType>(count).fill(type);
}

function offer(turn: Turn, types: readonly VgpuType[], judge: 'planner' | 'driver'): Promise<Failure | undefined> {
  return turn.offer((gpu) => planMore(gpu, types, judge, generateUuid));
}

/** Under MIG the driver makes no GPU instance by itself, so it is first asked for all that the placements allow. */
async function offerInstances(turn: Turn, type: VgpuType): Promise<Failure | undefined> {
  for (;;) {
    const oneMore = planMore(withoutMaxima(turn.gpu), [type], 'planner', generateUuid);
    if (problemsOf(oneMore, 'refused').length > 0) return undefined;
    const before = turn.gpu.vgpus.length;
    const refusal = await turn.offer((gpu) => planMore(withoutMaxima(gpu), [type], 'planner', generateUuid));
    if (refusal || turn.gpu.vgpus.length === before) return refusal;
  }
}

/** Gives the driver's refusal, or undefined if the functions have run out first. */
async function fillUp(turn: Turn, type: VgpuType, predicted: number): Promise<Failure | undefined> {
  const refusal =
    turn.gpu.mode === 'mig'
      ? ((await offer(turn, times(predicted, type), 'planner')) ?? (await offerInstances(turn, type)))
      : undefined;
  return refusal ?? offer(turn, times(mostToAskFor(turn.gpu, predicted), type), 'driver');
}

/** A driver that shows no placements gives them out only when VMs start, and so makes more vGPUs than can run. */
function mayMakeMore(gpu: Gpu): boolean {
  return gpu.mode === 'mixed' && gpu.canPlace !== true;
}

async function tryFilling(turn: Turn, { type, beside = [] }: Filling): Promise<Verdict> {
  const [first] = beside;
  const what = `${nameOf(type)}${first ? ` beside ${beside.length} of ${nameOf(first)}` : ''}`;
  const early = first && (await offer(turn, beside, 'planner'));
  if (early) return wrong(`room for ${beside.length} of ${nameOf(first)}`, early.reason);
  const predicted = roomFor(turn.gpu, type);
  if (predicted === undefined) throw new NotTried(`nothing says how many of ${nameOf(type)} fit`);
  turn.host.output.progress(`${predicted} of ${what} should fit`);
  const refusal = await fillUp(turn, type, predicted);
  const made = turn.gpu.vgpus.length - beside.length;
  if (made === predicted || (made > predicted && mayMakeMore(turn.gpu))) return ok(`${predicted} of ${what}`);
  const seen =
    made < predicted
      ? `only ${made} fit${refusal ? ` (${refusal.reason})` : ''}`
      : `${refusal ? '' : 'at least '}${made} fit`;
  return wrong(`${predicted} of ${what}`, seen);
}

/** Each filling is a trial of its own, and one that is wrong does not keep the others from being tried. */
function fillings(name: string, mode: Mode, choose: (gpu: Gpu) => Filling[], whyNone: string): Assumption {
  return {
    name,
    after: TYPES_APPEAR.name,
    async try(bench) {
      const gpu = await bench.trialIn(mode, (turn) => turn.gpu);
      const chosen = choose(gpu);
      if (chosen.length === 0) return notTried(whyNone);
      bench.host.log.notice(
        `Filling ${gpu.address} ${chosen.length === 1 ? 'once' : `${chosen.length} times`} in ${MODE_NAMES[mode]}`,
      );
      const verdicts: Verdict[] = [];
      for (const filling of chosen) verdicts.push(await bench.trialIn(mode, (turn) => tryFilling(turn, filling)));
      const faults = verdicts.filter(({ result }) => result === 'wrong').map(({ detail }) => detail);
      if (faults.length > 0) return { result: 'wrong', detail: faults.join('; ') };
      const limit = mayMakeMore(gpu) ? '. Only VMs would show that no more can run' : '';
      const which = chosen.length === 1 ? 'as predicted:' : `all ${chosen.length} fillings as predicted, such as`;
      return ok(`${which} ${verdicts[0]?.detail}${limit}`);
    },
  };
}

const alone = (type: VgpuType): Filling => ({ type });
const sizesOf = (gpu: Gpu): VgpuType[] => typesBySize(gpu).flatMap(([type]) => (type.mib ? type : []));
const ONE_SIZE_ONLY = 'it does not have types of two sizes';

/** A second size is refused, and another type of the same size counts towards the same maximum. */
function besideAnotherType(gpu: Gpu): Filling[] {
  const [small, larger] = sizesOf(gpu);
  const [first, twin] =
    typesBySize(gpu).findLast((alike) => alike.length > 1 && (alike[0].maxInstances ?? 0) > 1) ?? [];
  return [
    ...(small && larger ? [{ type: small, beside: [larger] }] : []),
    ...(first && twin ? [{ type: twin, beside: [first] }] : []),
  ];
}

/** Each size beside one vGPU of the next larger, and a large size beside so many small vGPUs that the driver's list hides it. */
function mixtures(gpu: Gpu): Filling[] {
  const sizes = sizesOf(gpu).filter(({ maxInstances = 0 }) => maxInstances > 1);
  const [small, large] = [sizes[0], sizes.at(-1)];
  if (!small || !large || small === large) return [];
  const pairs = sizes.slice(1).map((larger, index) => ({ type: sizes[index] ?? small, beside: [larger] }));
  // Where no placements are shown, nothing can be predicted for a vGPU that is larger than those that run.
  return gpu.canPlace === true ? [...pairs, { type: large, beside: times(large.maxInstances ?? 0, small) }] : pairs;
}

/** The smallest profile beside one GPU instance of the largest that leaves room, and the other way round. */
function migMixtures(gpu: Gpu): Filling[] {
  const [small, ...others] = oneTypeOfEachProfile(gpu);
  const large = others.findLast((type) => (roomFor(gpu, type) ?? 0) > 1);
  return small && large
    ? [
        { type: small, beside: [large] },
        { type: large, beside: [small] },
      ]
    : [];
}

export const ONE_SIZE_ROOM = fillings(
  'one-size-room',
  'one-size',
  (gpu) => oneTypeOfEachSize(gpu).map(alone),
  'it has no time-sliced types',
);
export const ONE_SIZE_LAYOUTS = fillings('one-size-layouts', 'one-size', besideAnotherType, ONE_SIZE_ONLY);
export const MIXED_ROOM = fillings(
  'mixed-room',
  'mixed',
  (gpu) => sizesOf(gpu).map(alone),
  'its types do not give their sizes',
);
export const MIXED_LAYOUTS = fillings('mixed-layouts', 'mixed', mixtures, ONE_SIZE_ONLY);
export const MIG_ROOM = fillings(
  'mig-room',
  'mig',
  (gpu) => oneTypeOfEachProfile(gpu).map(alone),
  'it has no MIG-backed types',
);
export const MIG_LAYOUTS = fillings('mig-layouts', 'mig', migMixtures, 'it has no two profiles that fit together');

/** Without the vendor's tool, the list is all that the planner has. */
export const LIST_FOLLOWS_ROOM: Assumption = {
  name: 'list-follows-room',
  after: TYPES_APPEAR.name,
  try: (bench) =>
    bench.trialIn('one-size', async (turn) => {
      const type = oneTypeOfEachSize(turn.gpu).at(-1);
      if (!type) return notTried('it has no time-sliced types');
      const name = nameOf(type);
      await fillUp(turn, type, roomFor(turn.gpu, type) ?? 0);
      if (offerOf(turn.gpu, type.id)) return wrong(`${name} to leave the list once no more are made`, 'it is listed');
      await turn.make(planEmptying);
      if (!offerOf(turn.gpu, type.id)) return wrong(`${name} to be listed once its vGPUs have gone`, 'it is not');
      return ok(`${name} left the list when the GPU was full, and came back when it was empty`);
    }),
};
