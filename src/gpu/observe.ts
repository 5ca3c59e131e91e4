/** The only reader of GPUs: sysfs, our files, /proc and the vendors' tools in, plain JSON out. */
import { groupBy } from '../common/group';
import type { PciAddress, TypeId } from '../common/names';
import { hasSettings } from '../common/settings';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import type { Host } from '../host/host';
import type { Usage } from '../sysfs/in-use';
import type { Detail, ToolFacts } from './drivers/driver';
import { driverOf, type Drivers } from './drivers/index';
import { observeVfs, STUB } from './drivers/vfs';
import type { GpuEntry } from './inventory';
import type { Gpu, InventoryVgpu, ObservedGpu, ObservedVgpu, PresentVgpu, VgpuType } from './model';
import { instanceKey, ownInstances } from './own-instances';
import { followNames } from './renumbering';
import { NO_SETTINGS, type SettingFacts } from './settings';
import { ifKnown, isUnknown, type Unknown } from './unknown';

const NOT_READ: Unknown = { unknown: 'that was not read' };

function withUse(host: Host, usage: Usage, gpu: Gpu): ObservedGpu {
  const vgpus = gpu.vgpus.map((vgpu): ObservedVgpu => {
    if (!vgpu.running) return { ...vgpu, heldBy: null };
    const params = vgpu.type === undefined ? undefined : host.sysfs.attribute(vgpu.id, PARAMS_ATTRIBUTE);
    return { ...vgpu, currentParams: params ?? NOT_READ, heldBy: usage.likelyObstacle(vgpu.id) ?? null };
  });
  return { ...gpu, vgpus };
}

/** The tool's word comes first, then that of sysfs. Without either, the types in use are all that is known. */
function catalogueOf({ listing, vgpus }: GpuEntry, fromTool: readonly VgpuType[] = []): readonly VgpuType[] {
  const types = new Map<TypeId, VgpuType>();
  const inUse =
    fromTool.length > 0 || listing().isWhole ? [] : vgpus.flatMap(({ type, name }) => (type ? { id: type, name } : []));
  for (const type of [...fromTool, ...listing().types, ...inUse]) if (!types.has(type.id)) types.set(type.id, type);
  return [...types.values()];
}

function withOwners(host: Host, address: PciAddress, instances: Gpu['instances']): Gpu['instances'] {
  if (isUnknown(instances) || instances.length === 0) return instances;
  const own = ownInstances(host, address);
  return instances.map((instance) => ({ ...instance, isOwn: own.includes(instanceKey(instance)) }));
}

function observeOne(host: Host, entry: GpuEntry, toolFacts?: ToolFacts, settings?: SettingFacts): Gpu {
  const { address, card, kind, file, ready, unreadable, foreign, isStopped } = entry;
  const driver = driverOf(card?.model);
  const { catalogue: answer, ...facts } = toolFacts ?? driver.unasked;
  const fromTool = ifKnown(answer);
  const listing = entry.listing();
  const offered = listing.types.filter(({ isOffered }) => isOffered);
  // An empty GPU has room for every type, so then its list is whole too.
  const isWhole =
    Boolean(fromTool?.length) ||
    listing.isWhole ||
    (offered.length > 0 && !entry.vgpus.some(({ running }) => running) && !file?.settings?.mig);
  // Without the tool, sysfs still shows the placements of the stored mode, and an undo needs them.
  const mode = ifKnown(facts.mode) ?? (file?.settings?.mig ? 'mig' : file?.settings?.mixed ? 'mixed' : 'one-size');
  const names = new Map(fromTool?.map(({ id, name }) => [id, name]));
  const present = (listed: InventoryVgpu): PresentVgpu => {
    const vgpu = { ...listed, name: (listed.type && names.get(listed.type)) ?? listed.name };
    if (!vgpu.running) return { ...vgpu, heldBy: null };
    const placement = mode === 'one-size' ? undefined : driver.placementOf(host, vgpu, mode, facts);
    return { ...vgpu, placement, heldBy: NOT_READ };
  };
  const gpu: Gpu = {
    ...facts,
    instances: withOwners(host, address, facts.instances),
    ...{ address, file, ready, unreadable, foreign, isStopped },
    model: card?.model ?? null,
    kernelDriver: card?.driver ?? null,
    numaNode: host.pci.numaNode(address) ?? null,
    division: kind ? { interface: kind.interface, functions: kind.functions, vgpus: kind.vgpus } : null,
    features: driver.features,
    isLeftOnPfStub: kind?.functions === 'all' && card?.driver === STUB,
    vfs: observeVfs(host, card, kind, ready),
    settings: settings ?? (card && kind ? driver.settingsOf(host, card) : NO_SETTINGS),
    catalogue: driver.completeCatalogue(card?.model ?? '', catalogueOf(entry, fromTool)),
    otherTypes: isWhole ? null : isUnknown(answer) ? answer : { unknown: 'its driver lists no types' },
    offers: offered.map(({ id, available }) => ({ id, available: available ?? null })),
    vgpus: (fromTool?.length ? followNames(entry.vgpus, fromTool) : entry.vgpus).map(present),
    obstacles: [],
  };
  if (!card) return gpu;
  return {
    ...gpu,
    obstacles: driver.findObstacles({
      host,
      card,
      gpu,
      listFault: listing.fault,
      toolHasNoTypes: fromTool?.length === 0,
    }),
  };
}

/** Runs no tool and does not search /proc, so the mode and the holders are unknown. */
export function observeSysfs(host: Host, entries: readonly GpuEntry[]): Gpu[] {
  return entries.map((entry) => observeOne(host, entry));
}

/** Reads the holders and parameters too. */
export function observeWithoutTools(host: Host, entries: readonly GpuEntry[]): ObservedGpu[] {
  const usage = host.sysfs.usage();
  return observeSysfs(host, entries).map((gpu) => withUse(host, usage, gpu));
}

export interface Observing {
  /** By default the tool is asked only about the settings of GPUs that have some stored. */
  readonly settingsOf?: 'all' | undefined;
  /** For a caller that will ask about holders itself, so that /proc is searched once. */
  readonly usage?: Usage;
}

/** Each driver asks its tool about all its GPUs at once. */
export async function observe(
  drivers: Drivers,
  entries: readonly GpuEntry[],
  detail: Detail,
  { settingsOf, usage = drivers.host.sysfs.usage() }: Observing = {},
): Promise<ObservedGpu[]> {
  const { host } = drivers;
  const cards = entries.flatMap(({ card, kind }) => (card && kind ? card : []));
  const tuned = new Set(
    entries.flatMap(({ card, file }) => (settingsOf === 'all' || hasSettings(file?.settings?.tuning) ? card : [])),
  );
  for (const [session, own] of groupBy(cards, ({ model }) => drivers.of(model))) {
    await session.ask(own, detail);
    await session.askSettings(own.filter((card) => tuned.has(card)).map(({ address }) => ({ address, changing: [] })));
  }
  return entries.map((entry) => {
    const { card, kind } = entry;
    if (!card || !kind) return withUse(host, usage, observeOne(host, entry));
    const session = drivers.of(card.model);
    return withUse(host, usage, observeOne(host, entry, session.factsOf(card, detail), session.settingsOf(card)));
  });
}

/** Those among `entries` whose vendor's tool is in the middle of a change, one of each kind. */
export function busyAmong(host: Host, entries: readonly GpuEntry[]): GpuEntry[] {
  const oneOfEachKind = [...groupBy(entries, ({ kind }) => kind).values()].map(([first]) => first);
  return oneOfEachKind.filter(({ card, kind }) => kind && driverOf(card?.model).isBusy(host, kind));
}
