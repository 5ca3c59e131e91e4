/** From a request to a layout: which vGPUs stay, which go, and which are new. */
import { Failure } from '../../common/errors';
import { isTypeId, isUuid, type Uuid, type VfioId } from '../../common/names';
import { compareBytes } from '../../common/text';
import { describeVgpu, paramsIn, parseParams, type Vgpu } from '../../common/vgpu';
import { hasDroppedType, describeOwner, type ObservedGpu, type ObservedVgpu } from '../model';
import { ifKnown } from '../unknown';
import { anyUuid, newVgpu, withIds } from './additions';
import {
  asStored,
  isOtherModel,
  type Layout,
  leftAlone,
  listedVgpus,
  type NewVgpu,
  type PlacedVgpu,
  storedSettings,
  takesRoom,
} from './layout';
import { resolveMaxima, unknownMaximum } from './maxima';
import { sharedParams } from './params';
import { asFailure, canMake, mismatchedFile, unknownType, unreadableFiles } from './problems';
import {
  checkOptions,
  type ExactVgpu,
  functionCountFor,
  modeFor,
  type Request,
  resolveCounts,
  typeNamed,
} from './request';
import { fits } from './room';
import { settingsFor } from './setting-limits';
import { fewestToReclaim, staleIds } from './stale';
import { stoppedRefusals } from './stopped';

/** A VM's configuration may name a stored vGPU, so those come first. The lowest id settles the rest. */
function inOrderOfKeeping({ prune, isNamedByVm }: Request): (a: ObservedVgpu, b: ObservedVgpu) => number {
  const rank = ({ id, start, running, heldBy }: ObservedVgpu): number =>
    (start === 'auto' ? 8 : 0) +
    // Adopting one that runs starts nothing, while a prune would lose a manual one for good.
    (start !== 'auto' && (prune ? start === 'manual' : running) ? 4 : 0) +
    (heldBy === null ? 0 : 2) +
    (isNamedByVm?.(id) ? 1 : 0);
  return (a, b) => rank(b) - rank(a) || compareBytes(a.id, b.id);
}

/** One that is adopted keeps the parameters that it runs with, if a file can hold them. */
function adopted(from: ObservedVgpu, params: string | undefined): PlacedVgpu {
  try {
    const own = params ?? from.params ?? parseParams(ifKnown(from.currentParams) ?? '');
    return { ...leftAlone(from), start: 'auto', runs: true, params: own };
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    throw new Failure(`cannot store ${describeVgpu(from)}: ${error.reason}`, 'Give it others with --params.');
  }
}

function exactVgpu(gpu: ObservedGpu, request: Request, exact: ExactVgpu): PlacedVgpu {
  const { id, parent, type: text, start, definition } = exact;
  const isTaken =
    isTypeId(text) &&
    (definition !== undefined || (gpu.otherTypes !== null && text.startsWith(gpu.features.typePrefix)));
  const type = isTaken
    ? { id: text, name: gpu.catalogue.find((each) => each.id === text)?.name }
    : typeNamed(gpu, text, request);
  if (!type) throw asFailure(unknownType(gpu, text));
  const from = gpu.vgpus.find((vgpu) => vgpu.id === id && vgpu.parent === parent && vgpu.type === type.id);
  if (from?.claim && from.start === undefined) {
    throw new Failure(
      `${describeVgpu(from)} is claimed by ${describeOwner(from.claim)}`,
      `\`mdevctl gpu release ${id}\` ends that.`,
      'in-use',
    );
  }
  const params = definition ? paramsIn(definition) : (exact.params ?? request.params);
  if (start === 'manual') {
    return {
      id,
      parent,
      type: type.id,
      name: type.name,
      params,
      start,
      runs: from?.running ?? false,
      isClaimed: from?.claim !== undefined,
      from,
      definition,
    };
  }
  return from
    ? { ...adopted(from, params), definition }
    : { ...newVgpu(type, { start, params: params ?? '', definition }), id, parent };
}

/** Throws for a request that makes no sense for this GPU. Whether the layout fits is for the planner to say. */
export function withRequest(gpu: ObservedGpu, request: Request, newUuid: () => Uuid): Layout {
  const { prune } = request;
  checkOptions(gpu, request);
  const functions = functionCountFor(gpu, request);
  const { counts, unresolved } = resolveCounts(gpu, request);
  const hopeless = request.counts.find(({ text, count }) => count === 'max' && unresolved.includes(text));
  if (hopeless && gpu.division?.vgpus === 'typed-function') throw unknownMaximum(gpu, hopeless.text);
  const [fault] = [...stoppedRefusals(gpu), ...unreadableFiles(gpu), ...(prune ? [] : mismatchedFile(gpu))];
  if (fault) throw asFailure(fault);

  const exact = (request.vgpus ?? []).map((each) => exactVgpu(gpu, request, each));
  const wantedTypes = [
    ...counts.flatMap(({ type, count }) => (count === 0 ? [] : type)),
    ...gpu.catalogue.filter(({ id }) => exact.some(({ type, start }) => type === id && start === 'auto')),
  ];
  const mode = modeFor(gpu, request, wantedTypes);
  const stored = storedSettings(gpu);
  const bind = request.bind ?? (gpu.division?.functions === 'any' ? stored?.bind : undefined);
  const mig = mode === 'mig' || (gpu.canMig === true ? false : undefined);
  const settings = settingsFor(gpu, request.settings ?? {}, functions);
  const frame = {
    ...{ functions, mode, bind, settings, prune },
    toleratesOldRecords: request.isWhole,
    restart: prune || request.restart === true,
    file: { model: gpu.model ?? '', functions, mixed: mode === 'mixed', mig, bind, tuning: settings },
  };

  // A definition that is given replaces the stored one, as it does for any device.
  const isReplaced = (vgpu: ObservedVgpu): boolean =>
    exact.some(
      ({ id, parent, from, definition }) =>
        from === vgpu || (definition && id === vgpu.id && parent === vgpu.parent && !vgpu.running),
    );
  const rest = listedVgpus(gpu)
    .filter((vgpu) => !isReplaced(vgpu))
    .sort(inOrderOfKeeping(request));
  const namesOnlyRemovals = request.counts.length > 0 && request.counts.every(({ count }) => count === 0);
  const removesOthers = prune && (request.isWhole === true || !namesOnlyRemovals);
  const former = listedVgpus(gpu).filter((vgpu) => vgpu.start && (isOtherModel(gpu) || hasDroppedType(gpu, vgpu)));

  const layoutWith = (numbers: readonly number[], uuid: () => Uuid, reclaimed: readonly VfioId[] = []): Layout => {
    const kept = [...exact];
    const added: NewVgpu[] = [];
    const slotOf = ({ id, parent }: Vgpu): string => (parent === gpu.address ? id : parent);
    // A manual definition that does not run may share its VF with any other.
    const slots = new Set(kept.filter(takesRoom).map(slotOf));
    const left = counts.map(
      ({ type }, index) =>
        (numbers[index] ?? 0) - exact.filter((vgpu) => vgpu.type === type.id && vgpu.start === 'auto').length,
    );
    for (const vgpu of rest) {
      const index = counts.findIndex(({ type }) => type.id === vgpu.type);
      const isUsable = (!vgpu.claim || vgpu.start === 'auto') && canMake(gpu, vgpu) && !slots.has(slotOf(vgpu));
      if (isUsable && (left[index] ?? 0) > 0) {
        left[index] = (left[index] ?? 0) - 1;
        // One that a killed run made has yet to get the parameters that a new one would.
        const isHalfMade = vgpu.isUnfinished && vgpu.start === undefined;
        kept.push(adopted(vgpu, request.params ?? (isHalfMade ? sharedParams(gpu, vgpu.type) : undefined)));
      } else if (reclaimed.includes(vgpu.id) && vgpu.start === undefined) continue;
      else if (reclaimed.includes(vgpu.id) && vgpu.start === 'manual') kept.push({ ...leftAlone(vgpu), runs: false });
      else if (!vgpu.claim && (removesOthers || counts[index]?.count === 0)) continue;
      else kept.push(asStored(vgpu));
      slots.add(slotOf(vgpu));
    }
    for (const [index, { type }] of [...counts.entries()].sort(
      ([, a], [, b]) => (b.type.mib ?? 0) - (a.type.mib ?? 0),
    )) {
      const vgpu = newVgpu(type, { start: 'auto', params: request.params ?? sharedParams(gpu, type.id) });
      for (let count = left[index] ?? 0; count > 0; count--) added.push(vgpu);
    }
    kept.sort(
      (a, b) =>
        compareBytes(a.parent, b.parent) || Number(isUuid(a.id)) - Number(isUuid(b.id)) || compareBytes(a.id, b.id),
    );
    // A new vGPU that gets the VF of one that is removed does not get its GPU instance too.
    const isKept = (id: string): boolean => kept.some((vgpu) => vgpu.id === id);
    const instances =
      request.instances ?? (stored?.instances ?? []).map((each) => ({ ...each, vgpus: each.vgpus.filter(isKept) }));
    return { ...frame, instances, vgpus: withIds(gpu, kept, added, uuid, former) };
  };

  const { numbers, uncounted } = resolveMaxima(gpu, counts, (some) => layoutWith(some, anyUuid));
  const reclaimed = fewestToReclaim(staleIds(gpu), (ids) => fits(gpu, layoutWith(numbers, anyUuid, ids)));
  return { ...layoutWith(numbers, newUuid, reclaimed), unresolved: [...unresolved, ...uncounted] };
}
