/** `gpu modify`: another type or other parameters for one stored vGPU. All others stay as they are, and where they are. */
import { Failure } from '../../common/errors';
import type { VfioId } from '../../common/names';
import { oneLine, shellWord, someOf } from '../../common/text';
import { describeVgpu } from '../../common/vgpu';
import { hasDroppedType, type ObservedGpu, type ObservedVgpu, type VgpuType } from '../model';
import { layoutForAdding } from './additions';
import { NO_CHANGES, type Plan } from './changes';
import { type Layout, leftAlone, type PlacedVgpu, storedMode } from './layout';
import { plan } from './plan';
import { asFailure, mismatchedFile, type Problem, underHolders, unknownType, unreadableFiles } from './problems';
import { checkOptions, typeNamed } from './request';
import { changesMode, fits } from './room';
import { stoppedRefusals, userOf } from './stopped';

/** What is not named stays. */
export interface Modification {
  readonly id: VfioId;
  /** As it was typed. */
  readonly type: string | undefined;
  readonly params: string | undefined;
  /** It ran when a modification began that was killed, and so is to run again. */
  readonly wasRunning?: boolean;
}

function storedVgpu({ address, vgpus }: ObservedGpu, id: VfioId): ObservedVgpu {
  const own = vgpus.filter((vgpu) => vgpu.id === id);
  if (own.length > 0 && own.every(({ type }) => type === undefined)) {
    throw new Failure(
      `${id} has no type and no parameters: the functions of ${address} are changed together`,
      `\`mdevctl gpu set -p ${address}\` changes their number and their settings.`,
    );
  }
  const stored = own.filter(({ start }) => start !== undefined);
  const found = stored.find(({ running, isPaused }) => running || isPaused) ?? stored[0];
  if (found) return found;
  const claim = own.find((vgpu) => vgpu.claim?.isVm)?.claim;
  throw new Failure(
    `${id} is not stored, and only a stored vGPU can be modified`,
    claim
      ? `It was made for a VM. \`mdevctl vm set ${shellWord(claim.owner)} TYPE\` changes what that gets at its next start.`
      : `\`mdevctl gpu release ${id}\` removes it, and \`mdevctl gpu take\` makes another.`,
  );
}

function layoutWith(
  gpu: ObservedGpu,
  stored: ObservedVgpu,
  type: VgpuType | undefined,
  { params, wasRunning = false }: Partial<Modification> = {},
): Layout {
  const before = leftAlone(stored);
  const isSameType = (type?.id ?? stored.type) === stored.type;
  // A run that was killed may have made the new vGPU, and not yet stored it.
  const from = isSameType
    ? stored
    : gpu.vgpus.find((vgpu) => vgpu.id === stored.id && vgpu.type === type?.id && !vgpu.start && !userOf(vgpu));
  const wanted: PlacedVgpu = {
    ...before,
    ...(type && { type: type.id, name: type.name }),
    params: params ?? (isSameType ? undefined : stored.params),
    runs: before.runs || wasRunning || from?.running === true,
    definition: stored.definition,
    replaces: stored,
    from,
  };
  // After a new driver has dropped a type, its vGPUs get another one by one.
  const base = layoutForAdding(gpu);
  const others = base.vgpus
    .filter((vgpu) => vgpu.from !== stored && vgpu.from !== from)
    .map((vgpu) => (hasDroppedType(gpu, vgpu) ? { ...vgpu, yieldsRoom: true } : vgpu));
  return { ...base, vgpus: [...others, wanted], file: gpu.file?.settings ?? 'keep', toleratesOldRecords: true };
}

/** The planner's own advice is about options that only `gpu set` has. */
function adviceOnRoom(gpu: ObservedGpu, stored: ObservedVgpu): string {
  const fitting = gpu.catalogue.filter((type) => type.id !== stored.type && fits(gpu, layoutWith(gpu, stored, type)));
  const names = fitting.map(({ id, name }) => oneLine(name ?? id));
  const couldMix = gpu.canMix === true && (storedMode(gpu) ?? gpu.mode) === 'one-size';
  return [
    names.length > 0 ? `In its place there is room for ${someOf(names, 64)}.` : 'No other type fits in its place.',
    couldMix
      ? `\`mdevctl gpu set -p ${gpu.address} --mixed --restart\` allows several sizes, once no VM runs on the GPU.`
      : '`mdevctl gpu release ID --undefine` removes another vGPU, to make room.',
  ].join(' ');
}

/** Throws for a request that makes no sense for this vGPU. One that is stopped stays so. */
export function planModification(gpu: ObservedGpu, { id, type: text, params, wasRunning }: Modification): Plan {
  const [fault] = [...stoppedRefusals(gpu), ...unreadableFiles(gpu), ...mismatchedFile(gpu)];
  if (fault) throw asFailure(fault);
  const stored = storedVgpu(gpu, id);
  checkOptions(gpu, { counts: [], params, prune: false });
  const type = text === undefined ? undefined : typeNamed(gpu, text);
  if (text !== undefined && !type) throw asFailure(unknownType(gpu, text));

  const layout = layoutWith(gpu, stored, type, { params, wasRunning });
  const planned = plan(gpu, layout);
  const { removals, additions } = planned.stages;
  const isTouched = [...removals, ...additions].some(({ action }) => action === 'stop' || action === 'params');
  const inUse = isTouched ? underHolders(`modify ${describeVgpu(stored)}`, [{ id, heldBy: userOf(stored) }]) : [];
  const reworded = (problem: Problem): Problem =>
    problem.kind === 'no-room' ? { ...problem, advice: adviceOnRoom(gpu, stored) } : problem;
  const problems = [...inUse, ...planned.problems.map(reworded)];
  // On a GPU that has yet to be started, the stored mode decides the room, and `gpu start` will set it.
  const onlyStores = changesMode(gpu, layout) && !layout.vgpus.some(({ runs }) => runs);
  return onlyStores ? { gpu, layout, stages: { ...NO_CHANGES, additions }, problems } : { ...planned, problems };
}
