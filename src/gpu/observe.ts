/** The only reader of GPUs: sysfs, our files, /proc and NVIDIA's tool in, plain data out. */
import { type AttributeName, parseAttributeName, type TypeId } from '../common/names';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import type { Host } from '../host/host';
import type { Usage } from '../sysfs/in-use';
import { isMadeBy } from '../sysfs/pci';
import type { Depth, NvidiaSmi } from './drivers/nvidia/smi';
import { NVIDIA, STUB } from './drivers/nvidia/sriov-manage';
import type { GpuEntry } from './inventory';
import type { Functions, KnownVgpu, Mode, ObservedGpu, ObservedVgpu, ToolFacts, VgpuType } from './model';
import { findObstacles } from './obstacles';

export interface Looking {
  /** Without it, only what sysfs shows is known. */
  readonly smi?: NvidiaSmi | undefined;
  readonly depth?: Depth;
  /** Leaves out the parameters and holders of running vGPUs, for a plan that leaves those alone. */
  readonly isAdding?: boolean;
  /** Reads the VMs' configurations, for a choice of which vGPUs to keep. */
  readonly withVms?: boolean;
}

/** From driver 570, this file of a vGPU tells where it sits, and a write moves it. */
export function placementAttribute(mode: Mode | undefined): AttributeName | undefined {
  if (mode === 'mig') return parseAttributeName('nvidia/gpu_instance_id');
  return mode === 'mixed' ? parseAttributeName('nvidia/placement_id') : undefined;
}

function placementOf(
  { sysfs, deviceNotes }: Host,
  { mode, instances }: ToolFacts,
  { id, type }: KnownVgpu,
): number | undefined {
  const attribute = placementAttribute(mode);
  if (attribute === undefined) return undefined;
  const seat = Number.parseInt(sysfs.attribute(id, attribute) ?? '');
  if (mode === 'mixed') return Number.isNaN(seat) ? undefined : seat;
  return instances?.find((instance) => instance.id === seat)?.start ?? deviceNotes.read(id, type).placement;
}

function observeVgpus(
  host: Host,
  { vgpus }: GpuEntry,
  facts: ToolFacts,
  usage: Usage,
  { isAdding, withVms }: Looking,
): readonly ObservedVgpu[] {
  if (isAdding && placementAttribute(facts.mode) === undefined) return vgpus;
  return vgpus.map((vgpu) => {
    const namedBy = withVms ? host.vms.naming(vgpu.id) : undefined;
    if (!vgpu.running) return { ...vgpu, namedBy };
    const placement = placementOf(host, facts, vgpu);
    if (isAdding) return { ...vgpu, placement };
    return {
      ...vgpu,
      namedBy,
      placement,
      currentParams: vgpu.type === undefined ? undefined : host.sysfs.attribute(vgpu.id, PARAMS_ATTRIBUTE),
      isUnfinished: host.unfinished.has(vgpu.id),
      heldBy: usage.likelyObstacle(vgpu.id),
    };
  });
}

export function observeFunctions(
  { pci }: Host,
  { card, driver, ready }: Pick<GpuEntry, 'card' | 'driver' | 'ready'>,
): Functions {
  const enabled = card?.functions ?? [];
  const hasNoTypes = driver?.vgpus === 'function';
  const ofInterest = hasNoTypes
    ? enabled
    : ready.length === enabled.length
      ? []
      : enabled.filter((each) => !ready.includes(each));
  const drivers = new Map(driver?.functions === 'none' ? [] : ofInterest.map((each) => [each, pci.driver(each)]));
  const awaited = hasNoTypes ? 0 : [...drivers.values()].filter((name) => name === NVIDIA).length;
  return { total: card?.totalFunctions ?? 0, enabled, drivers, awaited };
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

function observeOne(host: Host, entry: GpuEntry, usage: Usage, looking: Looking): ObservedGpu {
  const { address, card, driver, file, ready, unreadable, foreign } = entry;
  const { catalogue: fromTool, ...facts } =
    (isForTheTool(entry) && looking.smi?.factsOf(address, looking.depth ?? 'full')) || {};
  const listing = entry.listing();
  const offered = listing.types.filter(({ isOffered }) => isOffered);
  const isTunable = card !== undefined && isMadeBy(card, 'nvidia');
  const gpu: ObservedGpu = {
    ...facts,
    ...{ address, file, ready, unreadable, foreign, isTunable },
    model: card?.model,
    kernelDriver: card?.driver,
    division: driver && { interface: driver.interface, functions: driver.functions, vgpus: driver.vgpus },
    isLeftOnPfStub: isTunable && driver !== undefined && card.driver === STUB,
    functions: observeFunctions(host, entry),
    catalogue: catalogueOf(entry, fromTool),
    // An empty GPU has room for every type, so then its list is whole too.
    isCatalogueWhole:
      Boolean(fromTool?.length) ||
      listing.isWhole ||
      (offered.length > 0 && !entry.vgpus.some(({ running }) => running) && !file?.settings?.mig),
    offers: new Map(offered.map(({ id, available }) => [id, available])),
    vgpus: observeVgpus(host, entry, facts, usage, looking),
    obstacles: [],
  };
  if (!card) return gpu;
  return {
    ...gpu,
    obstacles: findObstacles({ host, card, gpu, listFault: listing.fault, toolHasNoTypes: fromTool?.length === 0 }),
  };
}

/** Runs no tool, and so leaves the mode unknown. */
export function observeSysfs(
  host: Host,
  entries: readonly GpuEntry[],
  looking: Omit<Looking, 'smi'> = {},
): ObservedGpu[] {
  const usage = host.sysfs.usage();
  return entries.map((entry) => observeOne(host, entry, usage, looking));
}

export async function observe(host: Host, entries: readonly GpuEntry[], looking: Looking): Promise<ObservedGpu[]> {
  await looking.smi?.ask(
    entries.filter(isForTheTool).map(({ address }) => address),
    looking.depth ?? 'full',
  );
  const usage = host.sysfs.usage();
  return entries.map((entry) => observeOne(host, entry, usage, looking));
}
