/** The places that one want could get, best first. Whether there is room in one is for the planner to say. */
import { groupBy, sum } from '../../common/group';
import { memoized } from '../../common/memo';
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import type { Vgpu } from '../../common/vgpu';
import { type Gpu, hasTypes, isStale, mayBeHeld, type PresentVgpu, totalMib, typeOf, type VgpuType } from '../model';
import { gpusNeeded } from './bookings';
import { typeNamed } from './request';
import type { Asked, Choice, Circumstances, Placement, Want } from './wants';

export interface Situation extends Circumstances {
  /** What the earlier wants have got. */
  readonly chosen: Choice;
  /** The ids that any of the wants would like to keep. */
  readonly wantedIds: readonly VfioId[];
}

/** The type that a text names on a GPU. Null where its functions have no types and the text is its PCI ids. */
export function typeFor(gpu: Gpu, text: string): VgpuType | null | undefined {
  if (!gpu.division) return undefined;
  if (hasTypes(gpu)) return typeOf(gpu, typeNamed(gpu, text)?.id);
  return text.trim().toLowerCase() === gpu.model ? null : undefined;
}

export function isOfKind({ division }: Pick<Gpu, 'division'>, id: VfioId | undefined): boolean {
  return id === undefined || division?.vgpus === 'unknown' || isUuid(id) === (division?.vgpus === 'mdev');
}

/** The parents that can take one more vGPU. The PF takes any number, and a VF that a stored vGPU owns is never free. */
function freeParents(gpu: Gpu, { chosen, isClaimed }: Situation): PciAddress[] {
  const isFree = (vgpu: PresentVgpu): boolean =>
    hasTypes(gpu)
      ? vgpu.start === undefined && chosen.reclaimed.includes(vgpu.id)
      : isClaimed && !mayBeHeld(vgpu) && (!vgpu.claim || chosen.reclaimed.includes(vgpu.id));
  const taken = new Set(
    [...gpu.vgpus.filter((vgpu) => !isFree(vgpu)), ...gpu.unreadable, ...chosen.placements].map(({ parent }) => parent),
  );
  return gpu.ready.filter((parent) => parent === gpu.address || !taken.has(parent));
}

/** Lower is better: the id that is wanted, then a VF that nobody names, then another VM's default, then a stale claim's. */
function bestParent(gpu: Gpu, want: Asked, situation: Situation): { parent: PciAddress; rank: number } | undefined {
  const { namedAs, wantedIds } = situation;
  const isMdev = gpu.division?.vgpus === 'mdev';
  const stale = new Set(gpu.vgpus.filter(isStale).map(({ parent }) => parent));
  const ranked = freeParents(gpu, situation).flatMap((parent) => {
    if (isMdev) return { parent, rank: stale.has(parent) && parent !== gpu.address ? 3 : 1 };
    if (want.isIdFixed) return parent === want.id ? { parent, rank: 0 } : [];
    const naming = namedAs?.(parent);
    if (naming === 'own') return [];
    return {
      parent,
      rank: parent === want.id ? 0 : stale.has(parent) ? 3 : (naming ?? wantedIds.includes(parent)) ? 2 : 1,
    };
  });
  const bookings = groupBy(situation.bookingsOn?.(gpu) ?? [], ({ parent }) => parent);
  const sharers = (parent: PciAddress): number => bookings.get(parent)?.length ?? 0;
  return ranked.sort((a, b) => a.rank - b.rank || sharers(a.parent) - sharers(b.parent))[0];
}

function vgpusOn(gpu: Gpu, { placements }: Choice): Pick<Vgpu, 'type'>[] {
  const inUse = (vgpu: PresentVgpu): boolean =>
    hasTypes(gpu) ? vgpu.running || vgpu.start === 'auto' : vgpu.claim !== undefined || mayBeHeld(vgpu);
  return [...gpu.vgpus.filter(inUse), ...placements.filter((each) => each.gpu === gpu.address && !each.isNamed)];
}

/** By memory, or where the sizes are unknown by VFs. */
function freeShare(gpu: Gpu, vgpus: readonly Pick<Vgpu, 'type'>[]): number {
  const byMemory =
    1 - sum(vgpus.map(({ type }) => typeOf(gpu, type)?.mib ?? Number.NaN)) / (totalMib(gpu) ?? Number.NaN);
  return Number.isNaN(byMemory) ? 1 - vgpus.length / Math.max(gpu.ready.length, vgpus.length + 1) : byMemory;
}

/** Packing one size on a GPU keeps the empty ones free for other sizes. */
function packing(gpu: Gpu, vgpus: readonly Pick<Vgpu, 'type'>[], type: VgpuType | null): number {
  const isAlike = vgpus.some(
    (vgpu) => vgpu.type === type?.id || (type?.mib !== undefined && typeOf(gpu, vgpu.type)?.mib === type.mib),
  );
  return isAlike ? vgpus.length + 1 : Math.min(vgpus.length, 1);
}

function uuidFor(gpus: readonly Gpu[], { id, isIdFixed }: Asked, { chosen, newUuid }: Situation): VfioId | undefined {
  const isInTheWay = (vgpu: PresentVgpu): boolean =>
    vgpu.id === id && (vgpu.start !== undefined || !chosen.reclaimed.includes(vgpu.id));
  const isTaken = gpus.some(({ vgpus }) => vgpus.some(isInTheWay)) || chosen.placements.some((each) => each.id === id);
  return id !== undefined && !isTaken ? id : isIdFixed ? undefined : newUuid();
}

function forAsked(gpus: readonly Gpu[], want: Asked, situation: Situation): Placement[] {
  const uuid = memoized(() => uuidFor(gpus, want, situation));
  const ranked = gpus.flatMap((gpu) => {
    const isEligible =
      (want.gpu ?? gpu.address) === gpu.address && isOfKind(gpu, want.id) && (!want.params || gpu.features.hasParams);
    const type = isEligible && !gpu.isStopped ? typeFor(gpu, want.type) : undefined;
    const best = type === undefined ? undefined : bestParent(gpu, want, situation);
    if (type === undefined || !best) return [];
    const id = gpu.division?.vgpus === 'mdev' ? uuid() : best.parent;
    if (id === undefined) return [];
    const vgpus = vgpusOn(gpu, situation.chosen);
    const isNear = gpu.numaNode !== null && want.numaNodes?.includes(gpu.numaNode) === true;
    const bookings = situation.bookingsOn?.(gpu);
    const rank = [
      best.rank,
      Number(!gpu.file),
      bookings ? gpusNeeded(gpu, [...vgpus, ...bookings, { type: type?.id }]) : 0,
      Number(!isNear),
      -(want.spread ? freeShare(gpu, vgpus) : packing(gpu, vgpus, type)),
    ];
    const placement = {
      gpu: gpu.address,
      id,
      parent: best.parent,
      type: type?.id,
      name: type?.name,
      params: want.params,
    };
    return {
      rank,
      placement: { ...placement, start: type || !gpu.file ? undefined : ('auto' as const), isNamed: false },
    };
  });
  const compare = (a: readonly number[], b: readonly number[]): number =>
    a.map((each, at) => each - (b[at] ?? 0)).find(Boolean) ?? 0;
  return ranked.sort((a, b) => compare(a.rank, b.rank)).map(({ placement }) => placement);
}

export function candidatesFor(gpus: readonly Gpu[], want: Want, situation: Situation): Placement[] {
  if (!('storedId' in want)) return forAsked(gpus, want, situation);
  return gpus.flatMap(({ address, vgpus }) =>
    vgpus
      .filter(({ id, start }) => id === want.storedId && start !== undefined)
      .map(({ id, parent, type, name, params, start }) => ({
        gpu: address,
        id,
        parent,
        type,
        name,
        params,
        start,
        isNamed: true,
      })),
  );
}
