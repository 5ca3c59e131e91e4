/** What a GPU should be like. Each command says what it wants as a layout, and the planner works out the changes. */
import type { Definition, Device, StartMode } from '../../common/device';
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import type { SettingValues } from '../../common/settings';
import { type Binding, PARAMS_ATTRIBUTE, paramsIn, type StoredInstance, type Vgpu } from '../../common/vgpu';
import type { GpuSettings } from '../../config/gpu-format';
import { type Gpu, hasTypes, type Mode, type PresentVgpu, typeOf, type VgpuType } from '../model';
import { ifKnown } from '../unknown';

/** Its `params` are undefined where they are to stay as they are. */
export interface NewVgpu extends Omit<Vgpu, 'id' | 'parent'> {
  /** How it is to be stored, if at all. */
  readonly start: StartMode | undefined;
  readonly runs: boolean;
  /** What it is now. A vGPU that is observed, and that no wanted one comes from, is removed. */
  readonly from?: PresentVgpu | undefined;
  /** The stored vGPU whose definition is rewritten for it, in one stroke. */
  readonly replaces?: PresentVgpu | undefined;
  /** Its whole definition, where a host's file gives that. */
  readonly definition?: Definition | undefined;
  /** It keeps no room while it is stopped, though it is stored. */
  readonly yieldsRoom?: boolean | undefined;
  /** A claim waits for it, or goes on while it stops for a moment. */
  readonly isClaimed?: boolean | undefined;
}

export type PlacedVgpu = NewVgpu & Pick<Vgpu, 'id' | 'parent'>;

/** A new vGPU has no id until there is a VF for it. */
export type WantedVgpu = PlacedVgpu | (NewVgpu & { readonly id: null; readonly parent: null });

export function isPlaced(vgpu: WantedVgpu): vgpu is PlacedVgpu {
  return vgpu.id !== null;
}

/** Whatever is undefined stays as it is. */
export interface Layout {
  readonly functions?: number | undefined;
  readonly mode?: Mode | undefined;
  readonly bind?: Binding | undefined;
  readonly settings?: SettingValues | undefined;
  /** Whether the GPU is out of service. */
  readonly isStopped?: boolean | undefined;
  readonly vgpus: readonly WantedVgpu[];
  /** Where vGPUs that do not run belong under MIG. */
  readonly instances: readonly StoredInstance[];
  /** Whether idle vGPUs may stop for a moment, and come back with their ids. */
  readonly restart: boolean;
  /** Whether GPU instances that no vGPU needs may go, whoever made them. */
  readonly prune: boolean;
  /** Our own GPU instances that have no vGPU go, though no vGPU starts or stops. */
  readonly dropsLeftovers?: boolean | undefined;
  /** What becomes of the GPU's file. The planner adds the vGPUs and their instances. */
  readonly file: 'keep' | 'remove' | Omit<GpuSettings, 'instances' | 'parents' | 'vgpus'>;
  /** The file is not rewritten only to bring its record of parents and GPU instances up to date. */
  readonly toleratesOldRecords?: boolean | undefined;
  /** Room is not checked, and no placement or GPU instance is planned, so that the driver alone says what fits and where. */
  readonly driverJudgesRoom?: boolean | undefined;
  /** All of it will be put back, so no VM loses a vGPU that it names. */
  readonly isTrial?: boolean | undefined;
  /** Types as they were typed, which the driver will list or count only once it has VFs, or room. */
  readonly unresolved?: readonly string[];
}

/** Plain functions come and go with their number, so a layout does not list them. */
export function listedVgpus<Seen extends Gpu>(gpu: Seen): Seen['vgpus'][number][] | Seen['vgpus'] {
  return hasTypes(gpu) ? gpu.vgpus : gpu.vgpus.filter(({ type }) => type !== undefined);
}

export function leftAlone(from: PresentVgpu): PlacedVgpu {
  const { id, parent, type, name, start, running, isPaused = false, claim } = from;
  return {
    id,
    parent,
    type,
    name,
    start,
    params: undefined,
    runs: running || isPaused,
    isClaimed: claim !== undefined,
    from,
  };
}

/** The same layout with some of its vGPUs stopped. Those that are stored stay so. */
export function withStopped(layout: Layout, ids: readonly VfioId[]): Layout {
  return {
    ...layout,
    vgpus: layout.vgpus.map((vgpu) => (vgpu.from && ids.includes(vgpu.from.id) ? { ...vgpu, runs: false } : vgpu)),
  };
}

/** An auto vGPU as it is stored, and any other as it is. */
export function asStored(from: PresentVgpu): PlacedVgpu {
  return from.start === 'auto' ? { ...leftAlone(from), params: from.params ?? '', runs: true } : leftAlone(from);
}

/** The layout that needs no change. */
export function presentLayout(gpu: Gpu): Layout {
  return {
    vgpus: listedVgpus(gpu).map(leftAlone),
    instances: storedSettings(gpu)?.instances ?? [],
    restart: false,
    prune: false,
    file: 'keep',
  };
}

export function isOtherModel({ model, file }: Gpu): boolean {
  return model !== null && file?.settings !== undefined && file.settings.model !== model;
}

/** Undefined also for the file of a card that has been replaced. */
export function storedSettings(gpu: Gpu): GpuSettings | undefined {
  return isOtherModel(gpu) ? undefined : gpu.file?.settings;
}

export function storedTuning(gpu: Gpu): SettingValues {
  return storedSettings(gpu)?.tuning ?? {};
}

export function isMigBacked(type: VgpuType | undefined): boolean {
  return type?.profile !== undefined;
}

/** A pool whose file is silent on MIG, which release 1.5 left to the administrator. It is as stored with MIG on or off. */
export function fileOmitsMig(gpu: Gpu): boolean {
  const settings = storedSettings(gpu);
  if (!settings || !gpu.features.hasModes) return false;
  return settings.mig === undefined && !settings.mixed && !gpu.vgpus.some(({ start }) => start === 'auto');
}

/** In a file of release 1.5, the stored types tell of MIG. */
export function storedMode(gpu: Gpu): Mode | undefined {
  const settings = storedSettings(gpu);
  if (!settings || !gpu.features.hasModes) return undefined;
  const hasMigTypes =
    gpu.canMig === true && gpu.vgpus.some(({ start, type }) => start === 'auto' && isMigBacked(typeOf(gpu, type)));
  if (settings.mig || hasMigTypes || (gpu.mode === 'mig' && fileOmitsMig(gpu))) return 'mig';
  return settings.mixed ? 'mixed' : 'one-size';
}

/** An auto vGPU keeps its room while it is stopped. Manual ones may be more than fit at once. */
export function takesRoom({ runs, start, yieldsRoom }: WantedVgpu): boolean {
  return runs || (start === 'auto' && !yieldsRoom);
}

/** The parents that can take one more vGPU beside these. The GPU itself takes any number. */
export function vacantParents(gpu: Gpu, vgpus: readonly WantedVgpu[]): PciAddress[] {
  const taken = new Set([...vgpus, ...gpu.unreadable].map(({ parent }) => parent));
  return gpu.ready.filter((parent) => parent === gpu.address || !taken.has(parent));
}

/** A vGPU that is stored starts with its stored parameters, and any other comes back with those that it had. */
export function paramsOf({ params, from }: WantedVgpu): string {
  return params ?? from?.params ?? ifKnown(from?.currentParams) ?? '';
}

/** Undefined for a function. A definition keeps its other attributes. */
export function deviceOf(vgpu: PlacedVgpu): Device | undefined {
  const { id, parent, type, start = 'manual', definition = vgpu.from?.definition } = vgpu;
  if (!isUuid(id) || type === undefined) return undefined;
  const params = paramsOf(vgpu);
  let attrs = definition?.attrs ?? [];
  if (params !== (definition ? paramsIn(definition) : '')) {
    attrs = attrs.filter(({ name }) => name !== PARAMS_ATTRIBUTE);
    if (params !== '') attrs = [...attrs, { name: PARAMS_ATTRIBUTE, value: params }];
  }
  return { uuid: id, parent, definition: { type, start, attrs } };
}
