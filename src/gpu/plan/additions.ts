/** Layouts that add vGPUs to a GPU, and leave the rest as it is. */
import type { Device } from '../../common/device';
import { isUuid, type Uuid } from '../../common/names';
import { paramsIn, type Vgpu } from '../../common/vgpu';
import { type Gpu, hasNoVfsEnabled, offerOf, typeOf, type VgpuType } from '../model';
import { ifKnown, isUnknown } from '../unknown';
import {
  isMigBacked,
  type Layout,
  type NewVgpu,
  type PlacedVgpu,
  presentLayout,
  storedMode,
  storedTuning,
  vacantParents,
  type WantedVgpu,
} from './layout';
import { fits, mostThatFit } from './room';

/** Stands in for every new UUID in a layout that is only tried for size. */
export const anyUuid = (): Uuid => '00000000-0000-0000-0000-000000000000' as Uuid;

export function newVgpu({ id, name }: VgpuType, fields: Partial<NewVgpu> = {}): NewVgpu {
  return { type: id, name, params: undefined, start: undefined, runs: true, ...fields };
}

/** Gives each new vGPU an id. Those of `former` vGPUs are used first, as far as they suit the GPU. */
export function withIds(
  gpu: Gpu,
  others: readonly WantedVgpu[],
  added: readonly NewVgpu[],
  newUuid: () => Uuid,
  former: readonly Vgpu[] = [],
): WantedVgpu[] {
  const reusable = former.filter(({ id }) => !others.some((other) => other.id === id));
  const wasUsed = (parent: string): number => Number(reusable.some((vgpu) => vgpu.parent === parent));
  const vacant = vacantParents(gpu, others).sort((a, b) => wasUsed(b) - wasUsed(a));
  const uuids = reusable.flatMap(({ id }) => (isUuid(id) ? id : []));
  const placed = added.map((vgpu, index): WantedVgpu => {
    const parent = vacant[0] === gpu.address ? gpu.address : vacant[index];
    if (parent === undefined) return { ...vgpu, id: null, parent: null };
    return { ...vgpu, id: gpu.division?.vgpus === 'mdev' ? (uuids[index] ?? newUuid()) : parent, parent };
  });
  return [...others, ...placed];
}

/** The GPU as it is, but in its stored mode and with its stored settings if nothing runs that would have to stop for that. */
export function layoutForAdding(gpu: Gpu): Layout {
  const isIdle = !gpu.vgpus.some(({ running }) => running) && !ifKnown(gpu.instances)?.length;
  const mode = ifKnown(gpu.mode);
  return {
    ...presentLayout(gpu),
    mode: (isIdle ? undefined : mode) ?? storedMode(gpu) ?? mode,
    settings: isIdle ? storedTuning(gpu) : undefined,
  };
}

/** For starting mediated devices from these definitions, be they stored or not. `leaving` are about to be removed. */
export function layoutForDevices(gpu: Gpu, devices: readonly Device[], leaving: readonly Uuid[] = []): Layout {
  const wanted = devices.map(({ uuid: id, parent, definition }): PlacedVgpu => {
    const from = gpu.vgpus.find((vgpu) => vgpu.id === id && vgpu.parent === parent);
    const { type } = definition;
    return {
      id,
      parent,
      type,
      name: typeOf(gpu, type)?.name,
      params: paramsIn(definition),
      start: from?.start,
      runs: true,
      from,
      definition,
    };
  });
  const base = layoutForAdding(gpu);
  const others = base.vgpus.filter(
    ({ id, from }) => !wanted.some((each) => each.from === from) && !leaving.some((each) => each === id),
  );
  const layout = { ...base, vgpus: [...others, ...wanted] };
  // Where more auto devices have been defined than fit, those that come first get the room, as on any other parent.
  const isOverbooked = wanted.every(({ start }) => start === 'auto') && !fits(gpu, layout);
  return isOverbooked
    ? { ...base, vgpus: [...others.map((vgpu) => ({ ...vgpu, yieldsRoom: true })), ...wanted] }
    : layout;
}

/** How many more of a type fit. Undefined if that is unknown, though the driver offers it. */
export function roomFor(gpu: Gpu, type: VgpuType): number | undefined {
  const present = layoutForAdding(gpu);
  // Naming a MIG-backed type is enough to put a GPU without vGPUs into that mode.
  const mode =
    isMigBacked(type) && present.vgpus.length === 0
      ? 'mig'
      : (present.mode ?? (hasNoVfsEnabled(gpu) ? 'one-size' : undefined));
  const offer = offerOf(gpu, type.id);
  const promised = offer?.available ?? undefined;
  const isKnown =
    mode !== undefined &&
    type.maxInstances !== undefined &&
    !(mode === 'mig' && (isUnknown(gpu.instances) || isUnknown(gpu.profiles)) && present.vgpus.length > 0);
  if (!isKnown && promised === undefined) {
    return offer || (mode === 'mig' && isMigBacked(type)) ? undefined : 0;
  }
  return mostThatFit(gpu, (isKnown ? type.maxInstances : promised) ?? 0, (count) => ({
    ...present,
    mode,
    vgpus: withIds(gpu, present.vgpus, Array<NewVgpu>(count).fill(newVgpu(type)), anyUuid),
  }));
}
