/** Why a layout cannot be had, or cannot be checked. */
import { Failure, type FailureKind, PermanentFailure } from '../../common/errors';
import { groupBy } from '../../common/group';
import { isUuid } from '../../common/names';
import { someOf } from '../../common/text';
import { describeVgpu, nvidiaNumber, type Vgpu } from '../../common/vgpu';
import { type ObservedGpu, type ObservedVgpu, typeOf } from '../model';
import type { Misfit } from './arrangement';
import { isOtherModel, type Layout, type PlacedVgpu, takesRoom, type WantedVgpu } from './layout';
import { fits, mostThatFit } from './room';

export interface Problem {
  /**
   * - `refused`: the layout cannot be had. The plan's changes are those that can be made all the same.
   * - `needs-tool`: a dry run can show the plan, but it cannot run until the vendor's tool answers.
   * - `unchecked`: the plan can run, and the driver will judge what could not be checked.
   */
  readonly severity: 'refused' | 'needs-tool' | 'unchecked';
  /**
   * - `file`: what is stored cannot be read.
   * - `model`: it is stored for another card.
   * - `conflict`: the GPU would have to be changed in a way that was not allowed.
   * - `obstacle`: the GPU offers no vGPUs at all. This may pass.
   * - `passing`: anything else that may pass.
   */
  readonly cause: 'file' | 'model' | 'conflict' | 'obstacle' | 'passing';
  readonly reason: string;
  readonly advice?: string | undefined;
  readonly kind?: FailureKind | undefined;
}

/** Whether waiting cannot mend it. */
export function isPermanent({ cause }: Problem): boolean {
  return cause !== 'obstacle' && cause !== 'passing';
}

export function asFailure(problem: Problem): Failure {
  return new (isPermanent(problem) ? PermanentFailure : Failure)(problem.reason, problem.advice, problem.kind);
}

export function refused(cause: Problem['cause'], reason: string, advice?: string, kind?: FailureKind): Problem {
  return { severity: 'refused', cause, reason, advice, kind };
}

export function conflict(reason: string, advice: string, kind?: FailureKind): Problem {
  return refused('conflict', reason, advice, kind);
}

export function unreadableFiles({ file, unreadable }: Pick<ObservedGpu, 'file' | 'unreadable'>): Problem[] {
  const faults = [file?.fault, ...unreadable.map(({ fault }) => fault)].filter((fault) => fault !== undefined);
  return faults.map(({ reason, advice }) => refused('file', reason, advice));
}

/** What is stored for the address is not for this card. `gpu set --prune` replaces it. */
export function mismatchedFile(gpu: ObservedGpu): Problem[] {
  const { address, model, file, foreign } = gpu;
  const advice = `\`mdevctl gpu set -p ${address} --prune\`, with types, replaces what is stored, and \`mdevctl gpu clear -p ${address}\` forgets it.`;
  if (isOtherModel(gpu)) {
    const reason = `${address} is stored as the model ${file?.settings?.model}, but another model, ${model}, is there now`;
    return [refused('model', reason, `Nothing was touched. ${advice}`)];
  }
  return foreign.length > 0
    ? [conflict(`the file of ${address} names ${someOf(foreign)}, which that GPU does not have`, advice)]
    : [];
}

export function underHolders(doing: string, vgpus: readonly Pick<ObservedVgpu, 'id' | 'heldBy'>[]): Problem[] {
  const held = vgpus.flatMap(({ id, heldBy }) => (heldBy === undefined ? [] : `${id} is in use by ${heldBy}`));
  const advice = 'Shut that VM or container down, or detach the vGPU from it.';
  return held.length > 0 ? [conflict(`cannot ${doing}: ${someOf(held)}`, advice, 'in-use')] : [];
}

/** False for one that was stored under another interface, or has been edited into nonsense. */
export function canMake({ address, division, functions }: ObservedGpu, { id, parent, type }: Vgpu): boolean {
  const isOnFunction = functions.enabled.some((each) => each === parent);
  if (division?.vgpus === 'mdev') {
    return isUuid(id) && (division.functions === 'none' ? parent === address : isOnFunction);
  }
  if (division?.vgpus === 'typed-function') return !isUuid(id) && isOnFunction && nvidiaNumber(type) !== undefined;
  return division?.vgpus === 'unknown' && type !== undefined;
}

/** Why one vGPU cannot be started, whatever the room. `rival` has its function, or its UUID. */
export function cannotStart(gpu: ObservedGpu, vgpu: PlacedVgpu, rival: PlacedVgpu | undefined): Problem | undefined {
  const { address, functions } = gpu;
  const replace = `\`mdevctl gpu set -p ${address} --prune\`, with its types, replaces it.`;
  if (vgpu.type !== undefined && gpu.isCatalogueWhole && !typeOf(gpu, vgpu.type)) {
    return conflict(
      `${address} does not support the type of the stored ${describeVgpu(vgpu)}`,
      replace,
      'unknown-type',
    );
  }
  if (!canMake(gpu, vgpu)) {
    return conflict(
      `${address} cannot make the stored ${describeVgpu(vgpu)} under the interface ${gpu.division?.interface}`,
      replace,
    );
  }
  if (rival?.from?.running) {
    const reason = `${describeVgpu(rival)} runs in the place of the stored ${describeVgpu(vgpu)}`;
    return conflict(reason, `Run \`mdevctl gpu release ${rival.id}\`, or \`mdevctl gpu set\` with --prune.`);
  }
  if (rival) return conflict(`${describeVgpu(vgpu)} and ${describeVgpu(rival)} are stored in one place`, replace);
  if (gpu.ready.length === 0 || gpu.ready.some((each) => each === vgpu.parent)) return undefined;
  const driver = [...functions.drivers].find(([each]) => each === vgpu.parent)?.[1] ?? 'no driver';
  const reason = `the function of ${describeVgpu(vgpu)} ${driver === gpu.kernelDriver ? 'is not ready' : `is on ${driver}`}`;
  return refused('passing', reason, '`mdevctl doctor` says what to do.', 'driver');
}

function describeCounts(vgpus: readonly WantedVgpu[]): string {
  const counts = [...groupBy(vgpus, ({ type }) => type).values()].map(
    (alike) => `${alike.length} × ${alike[0].name ?? alike[0].type}`,
  );
  return counts.length > 1 ? `${counts.slice(0, -1).join(', ')} and ${counts.at(-1)}` : (counts[0] ?? 'none');
}

/** Says what was asked, what the card has, and the most that would fit. */
export function noRoom(gpu: ObservedGpu, layout: Layout, { cause, advice, mayPass }: Misfit): Problem {
  const origin = mayPass ? 'passing' : 'conflict';
  if (advice !== undefined) return refused(origin, `${gpu.address} ${cause}`, advice, 'no-room');
  const reason = `there is no room for ${describeCounts(layout.vgpus.filter(takesRoom))}: ${gpu.address} ${cause}`;
  let fitting = layout.vgpus.filter(({ from }) => from);
  for (const added of groupBy(
    layout.vgpus.filter(({ from }) => !from),
    ({ type }) => type,
  ).values()) {
    const withSome = (count: number): Layout => ({ ...layout, vgpus: [...fitting, ...added.slice(0, count)] });
    fitting = [...withSome(mostThatFit(gpu, added.length, withSome)).vgpus];
  }
  const hints = [
    fits(gpu, { ...layout, vgpus: fitting })
      ? `The most that would fit is ${describeCounts(fitting.filter(takesRoom))}.`
      : 'Ask for fewer.',
    !layout.prune && fits(gpu, { ...layout, prune: true })
      ? 'With --prune, idle vGPUs and instances are moved or removed to make room.'
      : !layout.prune && layout.vgpus.some(({ from }) => from) && '--prune removes the vGPUs that you do not name.',
  ];
  return refused(origin, reason, hints.filter(Boolean).join(' '), 'no-room');
}
