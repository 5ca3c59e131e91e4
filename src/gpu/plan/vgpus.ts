/** The part of a plan that is about single vGPUs, and what is stored of them. */
import type { Change } from '../../common/change';
import { groupBy, unique } from '../../common/group';
import { isPciAddress, isUuid } from '../../common/names';
import { oneLine } from '../../common/text';
import type { StoredInstance, Vgpu } from '../../common/vgpu';
import { sameDefinition } from '../../config/format';
import { type GpuSettings, sameGpuSettings, type StoredFunction } from '../../config/gpu-format';
import { type Gpu, hasNoVfsEnabled, hasTypes, type PresentVgpu, storedDevice, typeOf } from '../model';
import { ifKnown } from '../unknown';
import type { Arrangement } from './arrangement';
import { type GpuChange, onGpu } from './changes';
import {
  deviceOf,
  isPlaced,
  type Layout,
  listedVgpus,
  paramsOf,
  type PlacedVgpu,
  storedMode,
  type WantedVgpu,
} from './layout';
import { cannotStart, type Problem, underHolders } from './problems';

function onVgpu(gpu: Gpu, vgpu: WantedVgpu | Vgpu): Omit<Change, 'action'> {
  const name = oneLine(typeOf(gpu, vgpu.type)?.name ?? vgpu.name ?? vgpu.type ?? '');
  return vgpu.id === null
    ? onGpu(gpu, `${name}, on a function to come`)
    : { id: vgpu.id, parent: vgpu.parent, remark: name };
}

/**
 * The driver gives a new vGPU the first free place, which suits the large ones best. Under MIG it gives it the instance
 * with the lowest id, so where it cannot be moved afterwards, the order is all that decides.
 */
function inStartingOrder<Each extends Pick<Vgpu, 'type'>>(
  gpu: Gpu,
  vgpus: readonly Each[],
  placementOf: (vgpu: Each) => PresentVgpu['placement'],
  direction: 1 | -1,
): Each[] {
  const goesById = gpu.mode === 'mig' && gpu.canPlace !== true;
  const rank = (vgpu: Each): number =>
    goesById
      ? (ifKnown(gpu.instances)?.find(({ start }) => start === placementOf(vgpu))?.id ?? 0)
      : -(typeOf(gpu, vgpu.type)?.mib ?? 0);
  return vgpus
    .map((vgpu) => ({ vgpu, rank: direction * rank(vgpu) }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ vgpu }) => vgpu);
}

function needsParams({ params, from }: WantedVgpu): boolean {
  return params !== undefined && params !== (ifKnown(from?.currentParams) ?? from?.params ?? '');
}

function definitionChanges(vgpu: PlacedVgpu): GpuChange[] {
  const device = vgpu.start === undefined ? undefined : deviceOf(vgpu);
  const stored = (vgpu.replaces ?? vgpu.from)?.definition;
  if (!device || (stored && sameDefinition(stored, device.definition))) return [];
  return [{ action: stored ? 'modify' : 'define', id: vgpu.id, parent: vgpu.parent, device }];
}

/** For each vGPU, another that wants its function or its UUID and has the better claim. */
function rivalsIn(gpu: Gpu, vgpus: readonly WantedVgpu[]): Map<WantedVgpu, PlacedVgpu> {
  const running = vgpus.filter(isPlaced).filter(({ runs }) => runs);
  const groups = [
    ...groupBy(running, ({ id }) => id).values(),
    ...groupBy(running, ({ id, parent }) => (parent === gpu.address ? id : parent)).values(),
  ];
  return new Map(
    groups.flatMap((group) => {
      const winner = group.find(({ from }) => from?.running) ?? group[0];
      return group.filter((vgpu) => vgpu !== winner).map((vgpu) => [vgpu, winner] as const);
    }),
  );
}

export interface VgpuPlan {
  readonly removals: readonly GpuChange[];
  readonly additions: readonly GpuChange[];
  readonly refusals: readonly Problem[];
}

/** `restarted` must stop, and then come back. */
export function planVgpus(
  gpu: Gpu,
  layout: Layout,
  { placements }: Arrangement,
  restarted: ReadonlySet<WantedVgpu>,
): VgpuPlan {
  const wantedAs = new Map(layout.vgpus.map((vgpu) => [vgpu.from, vgpu]));
  const mustStop = (vgpu: PresentVgpu): boolean => {
    const wanted = wantedAs.get(vgpu);
    return vgpu.running && (!wanted?.runs || restarted.has(wanted));
  };
  // They stop in the opposite order, so that an undo starts them in the right one.
  const stopping = inStartingOrder(gpu, listedVgpus(gpu).filter(mustStop), ({ placement }) => placement, -1);
  const replaced = new Set(layout.vgpus.map(({ replaces }) => replaces));
  const undefining = gpu.vgpus.flatMap((vgpu) =>
    wantedAs.get(vgpu)?.start === undefined && !replaced.has(vgpu) ? (storedDevice(vgpu) ?? []) : [],
  );
  const refusals = underHolders(`remove vGPUs from ${gpu.address}`, stopping);

  const rivals = rivalsIn(gpu, layout.vgpus);
  const additions = inStartingOrder(gpu, layout.vgpus, (vgpu) => placements?.get(vgpu), 1).flatMap(
    (vgpu): GpuChange[] => {
      const start: GpuChange = { action: 'start', ...onVgpu(gpu, vgpu), vgpu, placement: placements?.get(vgpu) };
      if (!isPlaced(vgpu)) return [start];
      const { from } = vgpu;
      const defining = layout.file === 'keep' && !vgpu.replaces ? [] : definitionChanges(vgpu);
      if (!vgpu.runs) return defining;
      if (from?.running && !restarted.has(vgpu) && !(from.isUnfinished && vgpu.params !== undefined)) {
        if (!needsParams(vgpu)) return defining;
        const held = underHolders(`change parameters on ${gpu.address}`, [from]);
        refusals.push(...held);
        return held.length > 0 ? defining : [{ action: 'params', ...onVgpu(gpu, vgpu), vgpu }, ...defining];
      }
      const refusal = cannotStart(gpu, vgpu, rivals.get(vgpu));
      if (refusal) refusals.push(refusal);
      return refusal ? [] : [...defining, start];
    },
  );
  const removals = [
    ...stopping.map((vgpu): GpuChange => ({ action: 'stop', ...onVgpu(gpu, vgpu), vgpu })),
    ...undefining.map((device): GpuChange => ({ action: 'undefine', id: device.uuid, parent: device.parent, device })),
  ];
  return { removals, additions, refusals };
}

function instancesToStore(layout: Layout, { instances }: Arrangement): StoredInstance[] {
  const auto = new Set(layout.vgpus.flatMap(({ id, start }) => (start === 'auto' ? (id ?? []) : [])));
  const all = instances?.map(({ name, start, vgpus }) => ({
    profile: name,
    start,
    vgpus: vgpus.flatMap(({ id }) => id ?? []),
  }));
  return (all ?? layout.instances)
    .map((instance) => ({ ...instance, vgpus: instance.vgpus.filter((id) => auto.has(id)) }))
    .filter(({ vgpus }) => vgpus.length > 0);
}

function functionsToStore(gpu: Gpu, layout: Layout): StoredFunction[] {
  const before = new Map(gpu.file?.settings?.vgpus.map((vgpu) => [vgpu.id, vgpu]));
  if (gpu.division && !hasTypes(gpu)) {
    // VFs that are off come back at the addresses that they had.
    return (hasNoVfsEnabled(gpu) ? [...before.keys()] : gpu.vfs.enabled).map((id) => ({
      id,
      parent: id,
      type: undefined,
      name: undefined,
      params: undefined,
      remarks: before.get(id)?.remarks,
    }));
  }
  return layout.vgpus.filter(isPlaced).flatMap((vgpu) => {
    const { id, parent, type, start } = vgpu;
    if (isUuid(id) || start === undefined) return [];
    return {
      id,
      parent,
      type,
      name: typeOf(gpu, type)?.name ?? vgpu.name,
      params: paramsOf(vgpu),
      remarks: before.get(id)?.remarks,
    };
  });
}

/** Nothing if the GPU's file is as it should be. */
export function planFile(gpu: Gpu, layout: Layout, arrangement: Arrangement, hasOtherChanges: boolean): GpuChange[] {
  const { file } = layout;
  if (file === 'keep') return [];
  if (file === 'remove') return gpu.file ? [{ action: 'forget', ...onGpu(gpu) }] : [];
  const settings: GpuSettings = {
    ...file,
    instances: instancesToStore(layout, arrangement),
    parents: unique(
      layout.vgpus
        .filter(isPlaced)
        .flatMap(({ id, parent, start }) => (start && isUuid(id) && isPciAddress(parent) ? parent : [])),
    ),
    vgpus: functionsToStore(gpu, layout),
  };
  const stored = gpu.file?.settings;
  // Plain commands such as `define` change the GPU's definitions, and leave its file as it was.
  const isTolerant =
    layout.toleratesOldRecords && !hasOtherChanges && gpu.foreign.length === 0 && layout.mode === storedMode(gpu);
  // Nor is it rewritten only for the ids of a new driver.
  const withStoredId = (vgpu: StoredFunction): StoredFunction => ({
    ...vgpu,
    type: layout.vgpus.find(({ id }) => id === vgpu.id)?.from?.storedType ?? vgpu.type,
  });
  const records = stored &&
    isTolerant && {
      parents: stored.parents,
      instances: stored.instances,
      mig: stored.mig,
      vgpus: settings.vgpus.map(withStoredId),
    };
  // A vGPU that has no VF yet is missing from `settings`, and will be in the file.
  return stored && layout.vgpus.every(isPlaced) && sameGpuSettings(stored, { ...settings, ...records })
    ? []
    : [{ action: 'store', ...onGpu(gpu), settings }];
}
