/** The mildest commands that make a GPU as stored. Each is put to the planner before it is advised. */
import { byHand, inTurn, remarked } from '../common/fix';
import { groupBy } from '../common/group';
import { isUuid } from '../common/names';
import { shellWord, someOf } from '../common/text';
import type { TypeCount } from '../common/vgpu';
import { type ObservedGpu, type ObservedVgpu, typeOf } from '../gpu/model';
import { released } from '../gpu/plan/bookings';
import { changesIn, type Plan, problemsOf } from '../gpu/plan/changes';
import { isMigBacked, storedMode } from '../gpu/plan/layout';
import type { Problem } from '../gpu/plan/problems';
import { planRestore } from '../gpu/plan/stored';
import { commandFor } from './check';
import { fewestOf, freeingFix, removable } from './freeing';
import { guessed, planOfSet, successorOf } from './making';
import type { Survey } from './survey';

/** Why `gpu start` would fail though the driver works. */
function conflictsIn(plan: Plan): Problem[] {
  return problemsOf(plan, 'refused').filter(({ cause, kind }) => cause === 'conflict' || kind === 'no-room');
}

export function storedCounts({ vgpus }: ObservedGpu): TypeCount[] {
  const stored = vgpus.flatMap(({ start, type }) => (start === 'auto' && type) || []);
  return [...groupBy(stored, (type) => type)].map(([text, { length }]) => ({ text, count: length }));
}

export function pruneCommand({ address }: ObservedGpu, counts: readonly TypeCount[]): string {
  const words = counts.map(({ text, count }) => shellWord(`${text}=${count}`));
  return ['mdevctl gpu set -p', address, '--prune', ...words].join(' ');
}

/** The ids of the vGPUs that a plan stops for good, or forgets. */
export function lostBy(plan: Plan): string[] {
  const kept = new Set(plan.layout.vgpus.map(({ from }) => from));
  return plan.gpu.vgpus.flatMap((vgpu) => (vgpu.type === undefined || kept.has(vgpu) ? [] : vgpu.id));
}

/** Each stored vGPU whose type the driver no longer has gets another, and keeps its id. */
function byRetyping(survey: Survey, gpu: ObservedGpu): string | undefined {
  if (gpu.otherTypes !== null) return undefined;
  const offered = gpu.catalogue.filter((type) => isMigBacked(type) === (storedMode(gpu) === 'mig'));
  const steps: string[] = [];
  const vgpus = gpu.vgpus.map((vgpu): ObservedVgpu => {
    const { id, parent, type, name, start } = vgpu;
    const isDead = start === 'auto' && !vgpu.running && type !== undefined && !typeOf(gpu, type);
    const successor = isDead && successorOf(survey, { id: type, name }, gpu, offered);
    if (!successor) return vgpu;
    const step = isUuid(id)
      ? commandFor('modify', { uuid: id, parent }, '-t', successor.type.id)
      : `mdevctl gpu modify ${id} -t ${shellWord(successor.type.id)}`;
    steps.push(successor.isGuess ? remarked(step, guessed(successor.type, 'mdevctl types')) : step);
    return { ...vgpu, type: successor.type.id, name: successor.type.name };
  });
  return steps.length > 0 ? inTurn(...steps, restoringFix(survey, { ...gpu, vgpus })) : undefined;
}

function byRestarting(gpu: ObservedGpu): string | undefined {
  const set = `mdevctl gpu set -p ${gpu.address}`;
  if (planOfSet(gpu, { restart: true })) return `${set} --restart`;
  const mayMix = storedMode(gpu) === 'one-size' && planOfSet(gpu, { restart: true, mixed: true });
  return mayMix ? `${set} --mixed --restart` : undefined;
}

function byFreeing(survey: Survey, gpu: ObservedGpu, start: string): string | undefined {
  const isEnough = (gone: readonly ObservedVgpu[]): boolean =>
    conflictsIn(planRestore(released(gpu, (vgpu) => gone.some((each) => each === vgpu)))).length === 0;
  const vgpus = fewestOf(removable(gpu), isEnough);
  return vgpus ? inTurn(freeingFix(survey, vgpus), start) : undefined;
}

function byPruning(gpu: ObservedGpu): string | undefined {
  const counts = storedCounts(gpu);
  const planned = planOfSet(gpu, { counts, prune: true });
  if (!planned || changesIn(planned).length === 0) return undefined;
  const lost = lostBy(planned);
  return lost.length > 0
    ? remarked(pruneCommand(gpu, counts), `it removes ${someOf(lost)}`)
    : pruneCommand(gpu, counts);
}

/** More is stored than fits. A definition can stay as a manual one, and a function cannot. */
function byStoringFewer({ host }: Survey, gpu: ObservedGpu, start: string): string | undefined {
  const isNamed = ({ id }: ObservedVgpu): number => Number(host.vms.naming(id)?.length !== 0);
  const stopped = gpu.vgpus.filter((vgpu) => vgpu.start === 'auto' && !vgpu.running && vgpu.type !== undefined);
  const surplus = fewestOf(
    stopped.reverse().sort((a, b) => isNamed(a) - isNamed(b)),
    (some) =>
      conflictsIn(planRestore({ ...gpu, vgpus: gpu.vgpus.filter((each) => !some.includes(each)) })).length === 0,
  );
  const steps = surplus?.map(({ id, parent }) =>
    isUuid(id) ? commandFor('modify', { uuid: id, parent }, '--manual') : `mdevctl gpu release ${id} --undefine`,
  );
  return steps && inTurn(...steps, start);
}

export function restoringFix(survey: Survey, gpu: ObservedGpu): string {
  const start = `mdevctl gpu start -p ${gpu.address}`;
  const conflicts = conflictsIn(survey.restoring(gpu));
  if (conflicts.length === 0) return start;
  const isHeld = conflicts.some(({ kind }) => kind === 'in-use') && gpu.vgpus.some(({ heldBy }) => heldBy !== null);
  const list = `mdevctl gpu list -p ${gpu.address}`;
  return (
    byRetyping(survey, gpu) ??
    byRestarting(gpu) ??
    byFreeing(survey, gpu, start) ??
    (isHeld ? byHand(list, 'shut down or migrate the VMs that hold its vGPUs, and ask again') : undefined) ??
    byPruning(gpu) ??
    byStoringFewer(survey, gpu, start) ??
    byHand(list, `correct ${gpu.file?.path}, which asks for what this GPU cannot do`)
  );
}
