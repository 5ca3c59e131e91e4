/** Why a layout cannot be had, or cannot be checked. */
import { Failure, type FailureKind, PermanentFailure } from '../../common/errors';
import { isUuid } from '../../common/names';
import { quote, someOf } from '../../common/text';
import { describeTypes } from '../../common/type-names';
import { describeVgpu, type Vgpu } from '../../common/vgpu';
import { describeOwner, type Gpu, hasDroppedType, isStale, type Obstacle, type PresentVgpu } from '../model';
import { isUnknown } from '../unknown';
import { isOtherModel, type PlacedVgpu } from './layout';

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

/** As other commands than doctor tell it. */
export function obstacleProblem(address: string, { cause, fix }: Pick<Obstacle, 'cause' | 'fix'>): Problem {
  return refused('obstacle', `${address}: ${cause}`, `Try: ${fix}`, 'driver');
}

export function unknownType({ address, catalogue, otherTypes, file }: Gpu, text: string): Problem {
  const known = catalogue.length > 0 ? `Its types are ${describeTypes(catalogue)}.` : 'It lists no types at present.';
  const next = file?.settings?.mig
    ? 'In MIG mode, that tool has to work before anything can be changed.'
    : '--prune makes room, and an id such as those in `mdevctl status` names a type that runs.';
  const hint = otherTypes
    ? ` While vGPUs run, its driver lists only what fits beside them, and ${otherTypes.unknown}. ${next}`
    : '';
  return conflict(
    `${address} does not offer the type ${quote(text)}${otherTypes ? ' just now' : ''}`,
    known + hint,
    otherTypes ? 'driver' : 'unknown-type',
  );
}

export function unreadableFiles({ file, unreadable }: Pick<Gpu, 'file' | 'unreadable'>): Problem[] {
  const faults = [file?.fault, ...unreadable.map(({ fault }) => fault)].filter((fault) => fault !== undefined);
  return faults.map(({ reason, advice }) => refused('file', reason, advice));
}

/** What is stored for the address is not for this card. `gpu set --prune` replaces it. */
export function mismatchedFile(gpu: Gpu): Problem[] {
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

export function underHolders(doing: string, vgpus: readonly Pick<PresentVgpu, 'id' | 'heldBy'>[]): Problem[] {
  const held = vgpus.flatMap(({ id, heldBy }) =>
    heldBy === null ? [] : isUnknown(heldBy) ? `${id} may be in use` : `${id} is in use by ${heldBy}`,
  );
  const advice = 'Shut that VM or container down, or detach the vGPU from it.';
  return held.length > 0 ? [conflict(`cannot ${doing}: ${someOf(held)}`, advice, 'in-use')] : [];
}

export function underClaims(doing: string, vgpus: readonly PresentVgpu[]): Problem[] {
  const claimed = vgpus.flatMap((vgpu) =>
    vgpu.claim && !isStale(vgpu) ? `${vgpu.id} is claimed by ${describeOwner(vgpu.claim)}` : [],
  );
  return claimed.length > 0
    ? [conflict(`cannot ${doing}: ${someOf(claimed)}`, '`mdevctl gpu release` ends a claim.', 'in-use')]
    : [];
}

/** False for one that was stored under another interface, or has been edited into nonsense. */
export function canMake({ address, division, vfs, features }: Gpu, { id, parent, type }: Vgpu): boolean {
  const isOnFunction = vfs.enabled.some((each) => each === parent);
  if (division?.vgpus === 'mdev') {
    return isUuid(id) && (division.functions === 'none' ? parent === address : isOnFunction);
  }
  if (division?.vgpus === 'typed-function') {
    return !isUuid(id) && isOnFunction && Boolean(type?.startsWith(features.typePrefix));
  }
  return division?.vgpus === 'unknown' && type !== undefined;
}

export function droppedType(gpu: Gpu, vgpu: Vgpu): Problem {
  return conflict(
    `${gpu.address} does not support the type of the stored ${describeVgpu(vgpu)}`,
    `A new driver may have dropped or renumbered it. \`mdevctl gpu modify ${vgpu.id} -t TYPE\` gives it another, and keeps its id. Its types are ${describeTypes(gpu.catalogue)}.`,
    'unknown-type',
  );
}

/** Why one vGPU cannot be started, whatever the room. `rival` has its function, or its UUID. */
export function cannotStart(gpu: Gpu, vgpu: PlacedVgpu, rival: PlacedVgpu | undefined): Problem | undefined {
  const { address, vfs } = gpu;
  const replace = `\`mdevctl gpu set -p ${address} --prune\`, with its types, replaces it.`;
  if (hasDroppedType(gpu, vgpu)) return droppedType(gpu, vgpu);
  if (!canMake(gpu, vgpu)) {
    return conflict(
      `${address} cannot make the stored ${describeVgpu(vgpu)} under the interface ${gpu.division?.interface}`,
      replace,
    );
  }
  if (rival?.from?.running) {
    const { claim } = rival.from;
    const reason = `${describeVgpu(rival)}${claim ? `, which ${describeOwner(claim)} has claimed,` : ''} runs in the place of ${vgpu.start ? 'the stored ' : ''}${describeVgpu(vgpu)}`;
    return conflict(
      reason,
      `Run \`mdevctl gpu release ${rival.id}\`${claim ? '' : ', or `mdevctl gpu set` with --prune'}.`,
      'in-use',
    );
  }
  if (rival) return conflict(`${describeVgpu(vgpu)} and ${describeVgpu(rival)} are stored in one place`, replace);
  if (gpu.ready.length === 0 || gpu.ready.some((each) => each === vgpu.parent)) return undefined;
  const driver = vfs.bindings.find((each) => each.address === vgpu.parent)?.driver ?? 'no driver';
  const reason = `the function of ${describeVgpu(vgpu)} ${driver === gpu.kernelDriver ? 'is not ready' : `is on ${driver}`}`;
  return refused('passing', reason, '`mdevctl doctor` says what to do.', 'driver');
}
