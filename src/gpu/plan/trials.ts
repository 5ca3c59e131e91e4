/** The plans that `gpu selftest` tries, and the types that it tries them with. None of them stores anything. */
import { groupBy } from '../../common/group';
import type { Uuid } from '../../common/names';
import { type Gpu, type Instance, type ObservedGpu, typeOf, vgpusPerInstance, type VgpuType } from '../model';
import { ifKnown } from '../unknown';
import { newVgpu, withIds } from './additions';
import { type GpuChange, NO_CHANGES, onGpu, type Plan } from './changes';
import { isMigBacked, type Layout, listedVgpus, presentLayout, vacantParents } from './layout';
import { overlaps } from './placement';
import { plan } from './plan';

/** Where the GPU itself takes any number of mdevs, the driver is offered this many more than are predicted. */
const SURPLUS_MDEVS = 8;

/** The GPU as if it were in service with nothing stored, so that no plan for it can touch what is stored. */
export function withNothingStored(gpu: ObservedGpu): ObservedGpu {
  const vgpus = gpu.vgpus
    .filter(({ running }) => running)
    .map((vgpu) => ({ ...vgpu, start: undefined, definition: undefined, params: undefined }));
  return { ...gpu, vgpus, isStopped: false, file: null, unreadable: [], foreign: [] };
}

/** The GPU as it is, but for `changes`. */
export function planTrial(gpu: Gpu, changes: Partial<Layout>): Plan {
  return plan(gpu, { ...presentLayout(gpu), mode: ifKnown(gpu.mode), isTrial: true, ...changes });
}

/**
 * No vGPU and no GPU instance. It is planned as `gpu clear` is, though there is no file to remove: no obstacle keeps
 * that from running, and it cancels a change of MIG mode that is pending.
 */
export function planEmptying(gpu: ObservedGpu, changes: Partial<Layout> = {}): Plan {
  return planTrial(gpu, { vgpus: [], restart: true, prune: true, file: 'remove', ...changes });
}

/** `judge` checks the room and chooses the placements. Only the planner makes GPU instances. */
export function planMore(gpu: Gpu, types: readonly VgpuType[], judge: 'planner' | 'driver', newUuid: () => Uuid): Plan {
  const added = types.map((type) => newVgpu(type));
  const vgpus = withIds(gpu, presentLayout(gpu).vgpus, added, newUuid);
  return planTrial(gpu, { vgpus, driverJudgesRoom: judge === 'driver' });
}

/** The same plan, with its new vGPUs moved to `placement`. */
export function placedAt(planned: Plan, placement: number): Plan {
  const additions = planned.stages.additions.map((each) => (each.action === 'start' ? { ...each, placement } : each));
  return { ...planned, stages: { ...planned.stages, additions } };
}

/** A layout has no way to ask for GPU instances without vGPUs, such as those that were made by hand. */
export function planEmptyInstances(gpu: Gpu, wanted: readonly Instance[]): Plan {
  const instances = wanted.map((instance): GpuChange => ({
    ...{ action: 'create-instance', instance },
    ...onGpu(gpu, `${instance.name} at ${instance.start}`),
  }));
  return { gpu, layout: presentLayout(gpu), stages: { ...NO_CHANGES, instances }, problems: [] };
}

/** How many more vGPUs the driver can be asked for. A VF takes one. */
export function mostToAskFor(gpu: Gpu, predicted: number): number {
  const vacant = vacantParents(gpu, presentLayout(gpu).vgpus);
  return vacant.includes(gpu.address) ? predicted + SURPLUS_MDEVS : vacant.length;
}

/** The GPU as if only its placements limited the number of GPU instances, and none of the maxima that its tool gives. */
export function withoutMaxima(gpu: ObservedGpu): ObservedGpu {
  return {
    ...gpu,
    catalogue: gpu.catalogue.map((type) => ({
      ...type,
      perInstance: vgpusPerInstance(gpu, type),
      maxInstances: Number.MAX_SAFE_INTEGER,
    })),
    profiles: ifKnown(gpu.profiles)?.map((profile) => ({ ...profile, maxInstances: undefined })) ?? gpu.profiles,
  };
}

/** The time-sliced types, grouped by their size and with the smallest first. A type without a size is a group by itself. */
export function typesBySize({ catalogue }: Gpu): [VgpuType, ...VgpuType[]][] {
  const sliced = catalogue.filter((type) => !isMigBacked(type)).sort((a, b) => (a.mib ?? 0) - (b.mib ?? 0));
  return [...groupBy(sliced, ({ id, mib }) => mib ?? id).values()];
}

/** A real card has some 40 types in a dozen sizes, and types of one size and one maximum fit alike. */
export function oneTypeOfEachSize(gpu: Gpu): VgpuType[] {
  const distinct = groupBy(typesBySize(gpu).flat(), ({ id, mib, maxInstances }) => `${mib ?? id} ${maxInstances}`);
  return [...distinct.values()].map(([first]) => first);
}

/** Of each MIG profile the smallest type, of which the most share a GPU instance. The smallest of all comes first. */
export function oneTypeOfEachProfile({ catalogue }: Gpu): VgpuType[] {
  const backed = catalogue.filter(isMigBacked).sort((a, b) => (a.mib ?? 0) - (b.mib ?? 0));
  return [...groupBy(backed, ({ profile }) => profile).values()].map(([first]) => first);
}

/** In mixed mode, lowest first. */
export function freePlacements(gpu: Gpu, type: VgpuType): number[] {
  const taken = listedVgpus(gpu).map((vgpu) => ({
    start: ifKnown(vgpu.placement) ?? 0,
    size: typeOf(gpu, vgpu.type)?.placements?.size ?? 0,
  }));
  const { size = 0, starts = [] } = type.placements ?? {};
  return starts.filter((start) => !taken.some((span) => overlaps(span, { start, size }))).sort((a, b) => a - b);
}
