/** The only reader of GPUs: sysfs, our files, /proc and NVIDIA's tool in, plain data out. */
import { type AttributeName, parseAttributeName, type TypeId } from '../common/names';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import type { Host } from '../host/host';
import type { Usage } from '../sysfs/in-use';
import { isMadeBy } from '../sysfs/pci';
import type { Depth, NvidiaSmi, ToolFacts } from './drivers/nvidia/smi';
import { NVIDIA, STUB } from './drivers/nvidia/sriov-manage';
import type { GpuEntry } from './inventory';
import type {
  DriverFacts,
  Features,
  Gpu,
  InventoryVgpu,
  ObservedGpu,
  ObservedVgpu,
  PresentVgpu,
  Vfs,
  VgpuType,
} from './model';
import { findObstacles } from './obstacles';
import { ifKnown, isUnknown, type Unknown } from './unknown';

export interface Looking {
  /** Without it, only what sysfs shows is known. */
  readonly smi?: NvidiaSmi | undefined;
  readonly depth?: Depth;
}

/** From driver 570, this file of a vGPU tells where it sits, and a write moves it. */
export function placementAttribute(mode: Gpu['mode'] | undefined): AttributeName | undefined {
  if (mode === 'mig') return parseAttributeName('nvidia/gpu_instance_id');
  return mode === 'mixed' ? parseAttributeName('nvidia/placement_id') : undefined;
}

function placementOf(
  { sysfs, deviceNotes }: Host,
  { mode, instances }: DriverFacts,
  { id, type }: InventoryVgpu,
): PresentVgpu['placement'] {
  const attribute = placementAttribute(mode);
  if (attribute === undefined) return undefined;
  const shown = Number.parseInt(sysfs.attribute(id, attribute) ?? '');
  const unknown = { unknown: 'its driver does not show it' };
  if (mode === 'mixed') return Number.isNaN(shown) ? unknown : shown;
  return (
    ifKnown(instances)?.find((instance) => instance.id === shown)?.start ??
    deviceNotes.read(id, type).placement ??
    unknown
  );
}

const NOT_READ: Unknown = { unknown: 'that was not read' };

function withUse(host: Host, usage: Usage, gpu: Gpu): ObservedGpu {
  const vgpus = gpu.vgpus.map((vgpu): ObservedVgpu => {
    if (!vgpu.running) return { ...vgpu, heldBy: null };
    const params = vgpu.type === undefined ? undefined : host.sysfs.attribute(vgpu.id, PARAMS_ATTRIBUTE);
    return { ...vgpu, currentParams: params ?? NOT_READ, heldBy: usage.likelyObstacle(vgpu.id) ?? null };
  });
  return { ...gpu, vgpus };
}

export function observeVfs({ pci }: Host, { card, driver, ready }: Pick<GpuEntry, 'card' | 'driver' | 'ready'>): Vfs {
  const enabled = card?.functions ?? [];
  const hasNoTypes = driver?.vgpus === 'function';
  const unready =
    ready.length === enabled.length || driver?.functions === 'none'
      ? []
      : enabled.filter((each) => !ready.includes(each));
  const bindings = (hasNoTypes ? enabled : unready).map((address) => ({
    address,
    driver: pci.driver(address) ?? null,
  }));
  const awaited = hasNoTypes ? 0 : bindings.filter((each) => each.driver === NVIDIA).length;
  return { total: card?.totalFunctions ?? 0, enabled, bindings, awaited };
}

/** The tool's word comes first, then that of sysfs. Without either, the types in use are all that is known. */
function catalogueOf({ listing, vgpus }: GpuEntry, fromTool: readonly VgpuType[] = []): readonly VgpuType[] {
  const types = new Map<TypeId, VgpuType>();
  const inUse =
    fromTool.length > 0 || listing().isWhole ? [] : vgpus.flatMap(({ type, name }) => (type ? { id: type, name } : []));
  for (const type of [...fromTool, ...listing().types, ...inUse]) if (!types.has(type.id)) types.set(type.id, type);
  return [...types.values()];
}

/** The tool can speak only of a card that NVIDIA's driver has. */
function isForTheTool({ card, driver }: GpuEntry): boolean {
  return driver !== undefined && card?.driver === NVIDIA;
}

const NVIDIA_FEATURES: Features = {
  tool: 'nvidia-smi',
  hasModes: true,
  hasParams: true,
  placementParam: 'vgpu-placement-id',
  typePrefix: 'nvidia-',
  whatHas: {
    mixed: "That needs NVIDIA's driver 550 or later, and a card that supports it.",
    mig: 'Leave --mig out. `mdevctl gpu types` lists what it has.',
    params: '',
  },
};

const ONLY_NVIDIA = "That is a feature of NVIDIA's GPUs.";
const PLAIN_FEATURES: Features = {
  ...{ tool: null, hasModes: false, hasParams: false, placementParam: null, typePrefix: '' },
  whatHas: { mixed: ONLY_NVIDIA, mig: ONLY_NVIDIA, params: ONLY_NVIDIA },
};

const NO_FACTS: ToolFacts = {
  ...{ name: null, mode: null, canMix: false, canMig: false, canPlace: false, migAfterReset: false },
  ...{ profiles: [], instances: [], catalogue: { unknown: 'its driver lists no types' } },
};

function allUnknown(unknown: Unknown): ToolFacts {
  return {
    ...{ name: unknown, mode: unknown, canMix: unknown, canMig: unknown, canPlace: unknown, migAfterReset: unknown },
    ...{ profiles: unknown, instances: unknown, catalogue: unknown },
  };
}

function observeOne(host: Host, entry: GpuEntry, looking: Looking): Gpu {
  const { address, card, driver, file, ready, unreadable, foreign } = entry;
  const isNvidia = card !== undefined && isMadeBy(card, 'nvidia');
  const { catalogue: answer, ...facts } =
    (isForTheTool(entry) && looking.smi?.factsOf(address, looking.depth ?? 'full')) ||
    (isNvidia ? allUnknown({ unknown: 'nvidia-smi was not asked' }) : NO_FACTS);
  const fromTool = ifKnown(answer);
  const listing = entry.listing();
  const offered = listing.types.filter(({ isOffered }) => isOffered);
  // An empty GPU has room for every type, so then its list is whole too.
  const isWhole =
    Boolean(fromTool?.length) ||
    listing.isWhole ||
    (offered.length > 0 && !entry.vgpus.some(({ running }) => running) && !file?.settings?.mig);
  const gpu: Gpu = {
    ...facts,
    ...{ address, file, ready, unreadable, foreign },
    model: card?.model ?? null,
    kernelDriver: card?.driver ?? null,
    division: driver ? { interface: driver.interface, functions: driver.functions, vgpus: driver.vgpus } : null,
    features: isNvidia ? NVIDIA_FEATURES : PLAIN_FEATURES,
    isLeftOnPfStub: isNvidia && driver !== undefined && card.driver === STUB,
    vfs: observeVfs(host, entry),
    catalogue: catalogueOf(entry, fromTool),
    otherTypes: isWhole ? null : isUnknown(answer) ? answer : { unknown: 'its driver lists no types' },
    offers: offered.map(({ id, available }) => ({ id, available: available ?? null })),
    vgpus: entry.vgpus.map((vgpu) =>
      vgpu.running
        ? { ...vgpu, placement: placementOf(host, facts, vgpu), heldBy: NOT_READ }
        : { ...vgpu, heldBy: null },
    ),
    obstacles: [],
  };
  if (!card) return gpu;
  return {
    ...gpu,
    obstacles: findObstacles({ host, card, gpu, listFault: listing.fault, toolHasNoTypes: fromTool?.length === 0 }),
  };
}

/** Runs no tool and does not search /proc, so the mode and the holders are unknown. */
export function observeSysfs(host: Host, entries: readonly GpuEntry[]): Gpu[] {
  return entries.map((entry) => observeOne(host, entry, {}));
}

/** Reads the holders and parameters too. */
export function observeWithoutTools(host: Host, entries: readonly GpuEntry[]): ObservedGpu[] {
  const usage = host.sysfs.usage();
  return observeSysfs(host, entries).map((gpu) => withUse(host, usage, gpu));
}

export async function observe(host: Host, entries: readonly GpuEntry[], looking: Looking): Promise<ObservedGpu[]> {
  await looking.smi?.ask(
    entries.filter(isForTheTool).map(({ address }) => address),
    looking.depth ?? 'full',
  );
  const usage = host.sysfs.usage();
  return entries.map((entry) => withUse(host, usage, observeOne(host, entry, looking)));
}
