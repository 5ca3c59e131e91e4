/** Whether a layout fits a GPU. It goes by the catalogue and the mode, and by the driver's list where those are unknown. */
import { groupBy, sum, unique } from '../../common/group';
import type { TypeId } from '../../common/names';
import { counted } from '../../common/text';
import { type Gpu, hasDroppedType, hasNoVfsEnabled, type Mode, offerOf, totalMib, typeOf } from '../model';
import { ifKnown, isUnknown } from '../unknown';
import { type Arrangement, gigabytes, type Misfit, reservedForStopped, type Sized } from './arrangement';
import { isMigBacked, isPlaced, type Layout, takesRoom, type WantedVgpu } from './layout';
import { arrangeMig } from './mig';
import { arrangeMixed } from './mixed';

/** Enabling the VFs turns mixed mode off, so a GPU without them counts as not mixed. */
export function presentMode(gpu: Gpu): Mode | undefined {
  return gpu.mode === 'mixed' && hasNoVfsEnabled(gpu) ? 'one-size' : ifKnown(gpu.mode);
}

export function changesMode(gpu: Gpu, { mode }: Layout): boolean {
  return mode !== undefined && presentMode(gpu) !== undefined && mode !== presentMode(gpu);
}

/** Whether any vGPU is to start, or to be stored anew. What runs already is proof enough that it fits. */
export function grows(gpu: Gpu, layout: Layout): boolean {
  const isNew = layout.vgpus.some(
    ({ runs, start, from }) => (runs && !from?.running) || (start === 'auto' && from?.start !== 'auto'),
  );
  return isNew || changesMode(gpu, layout);
}

function lacksFunctions(gpu: Gpu, { vgpus }: Layout): Misfit | undefined {
  const { total, awaited } = gpu.vfs;
  const unplaced = vgpus.filter((vgpu) => !isPlaced(vgpu)).length;
  // Several manual definitions may share a VF, with each other and with an auto one.
  const taken = unique(vgpus.filter(isPlaced).map(({ parent }) => parent)).length;
  const isToCome = gpu.ready.length === 0;
  if (unplaced === 0 || unplaced <= (isToCome ? total - taken : awaited)) return undefined;
  const count = isToCome ? total : gpu.ready.length + awaited;
  return {
    cause: `has ${counted(count, 'function')}${count < total ? ' that it can use' : ''}, and each takes one vGPU`,
  };
}

function arrangeOneSize(gpu: Gpu, layout: Layout, vgpus: readonly Sized[]): Arrangement {
  const sizes = unique(vgpus.map(({ mib }) => mib / 1024)).sort((a, b) => a - b);
  if (sizes.length > 1) {
    const cause = `would have vGPUs of ${sizes.join(' and ')} GB, and takes one size at a time`;
    const newSizes = unique(vgpus.filter(({ vgpu }) => !vgpu.from).map(({ mib }) => mib));
    // Without types, --prune would remove every vGPU.
    if (newSizes.length === 0 && gpu.mode === 'mixed') {
      const advice = 'Give them one size with `mdevctl gpu modify`, or name the types to keep and add --prune.';
      return { misfit: { cause, advice } };
    }
    // --prune spares a vGPU that is claimed.
    const isSpared = vgpus.some(({ vgpu, mib }) => vgpu.from?.claim && !newSizes.includes(mib));
    const canPrune = !layout.prune && newSizes.length < 2 && !isSpared;
    const mixed = !layout.restart && vgpus.some(({ running }) => running) ? '--mixed --restart' : '--mixed';
    if (gpu.canMix === false) {
      return {
        misfit: {
          cause,
          advice: `It or its driver has no mixed mode. ${canPrune ? 'Add --prune to remove the others.' : 'Ask for one size.'}`,
        },
      };
    }
    return {
      misfit: {
        cause,
        advice: `Add ${mixed} to allow several sizes${canPrune ? ', or --prune to remove the others' : ''}.`,
      },
    };
  }
  const maxInstances = Math.min(...vgpus.map((each) => each.maxInstances));
  if (vgpus.length <= maxInstances) return {};
  return {
    misfit: { cause: `has ${gigabytes(totalMib(gpu) ?? 0)}, for ${counted(maxInstances, 'vGPU')} of ${sizes[0]} GB` },
  };
}

function countByType(vgpus: readonly { type: TypeId | undefined }[]): Map<TypeId | undefined, number> {
  return new Map([...groupBy(vgpus, ({ type }) => type)].map(([type, { length }]) => [type, length]));
}

/** What the driver lists says only what fits now, and may not say how many. */
function arrangeByOffers(gpu: Gpu, layout: Layout, mode: Mode | undefined): Arrangement {
  const isStopped = ({ from }: WantedVgpu): boolean => !from?.running;
  const starting = countByType(
    layout.vgpus.filter((vgpu) => vgpu.runs && isStopped(vgpu) && !hasDroppedType(gpu, vgpu)),
  );
  if (starting.size === 0) return {};
  const staying = new Set(layout.vgpus.map(({ runs, from }) => runs && from));
  const freed = countByType(gpu.vgpus.filter((vgpu) => vgpu.running && !staying.has(vgpu)));
  const unchecked = { unchecked: 'the room for its vGPUs' };
  if (gpu.ready.length === 0 || changesMode(gpu, layout)) return unchecked;
  const roomFor = (type: TypeId | undefined): number | undefined => {
    const offer = offerOf(gpu, type);
    if (offer) {
      const { available } = offer;
      return available === null || [...freed.keys()].some((other) => other !== type)
        ? undefined
        : available + (freed.get(type) ?? 0);
    }
    // The last of a type is not listed while it runs.
    if (mode !== 'mixed' && freed.size === 1 && freed.has(type)) return freed.get(type);
    // In mixed mode, the list hides types that fit.
    return freed.size > 0 || mode === 'mixed' ? undefined : 0;
  };
  for (const [type, count] of starting) {
    const room = roomFor(type) ?? Infinity;
    const name = typeOf(gpu, type)?.name ?? type;
    if (count > room) {
      return { misfit: { cause: `lists room for ${room === 0 ? 'no' : room} more of ${name}`, mayPass: true } };
    }
  }
  // A type with n available needs no more than 1/n of what is free, whatever the sizes are.
  const needed = countByType(layout.vgpus.filter((vgpu) => takesRoom(vgpu) && isStopped(vgpu)));
  const isSure = sum([...needed].map(([type, count]) => count / (roomFor(type) ?? 0))) <= 1;
  if (isSure) return {};
  if (!layout.vgpus.some((vgpu) => !vgpu.runs && takesRoom(vgpu))) return unchecked;
  return { misfit: reservedForStopped(gpu) };
}

export function arrange(gpu: Gpu, layout: Layout): Arrangement {
  if (layout.driverJudgesRoom) return {};
  const misfit = lacksFunctions(gpu, layout);
  if (misfit) return { misfit };
  const mode = layout.mode ?? ifKnown(gpu.mode);
  const vgpus = layout.vgpus.filter(takesRoom);
  const staysUp = !changesMode(gpu, layout);
  const sized = vgpus.flatMap((vgpu): Sized[] => {
    const type = typeOf(gpu, vgpu.type);
    const running = staysUp && vgpu.from?.running ? vgpu.from : undefined;
    return type?.mib && type.maxInstances
      ? [{ vgpu, type, mib: type.mib, maxInstances: type.maxInstances, running }]
      : [];
  });
  if (mode === 'mig' && (isUnknown(gpu.mode) || (vgpus.length > 0 && !gpu.catalogue.some(isMigBacked)))) {
    return { unchecked: 'its MIG instances', needsTool: true };
  }
  if (mode === undefined || sized.length < vgpus.length) return arrangeByOffers(gpu, layout, mode);
  const stranger = sized.find(({ type }) => isMigBacked(type) !== (mode === 'mig'));
  if (stranger) {
    const kind = mode === 'mig' ? 'time-sliced' : 'MIG-backed';
    const cause = `cannot have the ${kind} ${stranger.type.name} ${mode === 'mig' ? 'under' : 'without'} MIG`;
    return {
      misfit: {
        cause,
        advice:
          'MIG-backed and time-sliced types do not mix on one GPU. Add --prune to replace the one kind by the other.',
      },
    };
  }
  if (mode === 'mig') return arrangeMig(gpu, layout, sized);
  return mode === 'mixed' ? arrangeMixed(gpu, sized, layout.restart) : arrangeOneSize(gpu, layout, sized);
}

export function fits(gpu: Gpu, layout: Layout): boolean {
  return arrange(gpu, layout).misfit === undefined;
}

/** The largest count up to `limit` whose layout fits, or 0. */
export function mostThatFit(gpu: Gpu, limit: number, layoutWith: (count: number) => Layout): number {
  if (limit === 0 || fits(gpu, layoutWith(limit))) return limit;
  let [low, high] = [0, limit - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (fits(gpu, layoutWith(middle))) low = middle;
    else high = middle - 1;
  }
  return low;
}
