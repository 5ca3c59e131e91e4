/** What is stored and what runs, put side by side. It reads sysfs and our files, and runs no tool. */
import { asRunning, type RunningDevice } from '../common/device';
import { groupBy, unique } from '../common/group';
import { memoized } from '../common/memo';
import { isPciAddress, type ParentName, type PciAddress, type TypeId, type Uuid } from '../common/names';
import { compareBytes } from '../common/text';
import type { NamedType } from '../common/type-names';
import { paramsIn, type Vgpu, vgpuKey } from '../common/vgpu';
import type { GpuFile } from '../config/gpu-store';
import { isReadable } from '../config/stored-file';
import type { Host } from '../host/host';
import type { Card } from '../sysfs/pci';
import { type GpuKind, type Listing, NO_LISTING } from './drivers/driver';
import { kindOfCard } from './drivers/index';
import type { Fault, Gpu, InventoryVgpu, StoredGpu, VgpuClaim } from './model';
import { notedCatalogue } from './noted-catalogue';
import { followNames, mayBeRenumbered } from './renumbering';
import { sizesOf } from './settings';

/** An address that has a card, a GPU's file, or both. */
export interface GpuEntry extends Pick<Gpu, 'address' | 'file' | 'ready' | 'unreadable' | 'foreign' | 'isStopped'> {
  readonly card: Card | undefined;
  /** Undefined if no card is there that can be divided. */
  readonly kind: GpuKind | undefined;
  readonly vgpus: readonly InventoryVgpu[];
  /** The types that sysfs lists for it. They are read when first asked for. */
  readonly listing: () => Listing;
}

export function compareVgpus(a: Pick<Vgpu, 'id' | 'parent'>, b: Pick<Vgpu, 'id' | 'parent'>): number {
  return compareBytes(a.parent, b.parent) || compareBytes(a.id, b.id);
}

/** A full GPU lists no types, so `status` could not name a transient vGPU without this note. */
export function noteTypeName({ driverNotes }: Host, model: string | null, { id, name }: NamedType): void {
  if (name !== undefined && driverNotes.read(`${model}-${id}`) !== name) driverNotes.write(`${model}-${id}`, name);
}

function plainFault({ reason, advice }: Fault): Fault {
  return { reason, advice };
}

function plainFile(file: GpuFile | undefined): StoredGpu | null {
  if (!file) return null;
  const { path } = file;
  return file.fault
    ? { path, fault: plainFault(file.fault) }
    : { path, settings: file.settings, complaints: file.complaints };
}

/** `vfs` are in their order, so the enabled ones come first. */
function withMemory(
  vfs: readonly InventoryVgpu[],
  present: readonly (number | undefined)[],
  file: StoredGpu | null,
): InventoryVgpu[] {
  const { tuning, functions = 0 } = file?.settings ?? {};
  const stored = tuning?.memory ? sizesOf(tuning.memory, functions) : [];
  return vfs.map((vf, index) => ({ ...vf, mib: (vf.running ? present : stored)[index] }));
}

function claimOn({ claims }: Host, { id, type }: Vgpu): VgpuClaim | undefined {
  const claimants = claims.on(id, type)?.claimants ?? [];
  const [first] = claimants;
  return (
    first && { owner: first.name, isVm: first.isVm, isPastGrace: claimants.every((each) => claims.isPastGrace(each)) }
  );
}

/** One look at the host. It reads each thing once, and only when asked. */
export class Inventory {
  private readonly cards = memoized(() => this.host.pci.cards());
  private readonly entries = memoized(() =>
    groupBy(this.host.config.entries({ uuid: this.only }), (entry) => entry.parent),
  );
  private readonly absentParents = memoized(() =>
    [...this.entries().keys()].filter(isPciAddress).filter((parent) => !this.host.pci.has(parent, '')),
  );
  private readonly running = memoized(() => groupBy(this.host.sysfs.allRunning(), (device) => device.parent));
  private readonly claimed = memoized(() => this.host.claims.ids());
  private readonly unfinished = memoized(() => this.host.unfinished.ids());
  private readonly notedName = memoized((model: string, type: TypeId) =>
    this.host.driverNotes.read(`${model}-${type}`),
  );
  private readonly notedTypes = memoized((model: string) => notedCatalogue(this.host, model));
  private readonly listedNames = memoized((model: string) => {
    const listings = this.cards().flatMap((card) => {
      const kind = card.model === model ? kindOfCard(this.host, card) : undefined;
      return kind?.list(this.host, card.functions).types ?? [];
    });
    return new Map(listings.map(({ id, name }) => [id, name]));
  });

  /** With `only`, no other definition is read. */
  constructor(
    private readonly host: Host,
    private readonly only?: Uuid,
  ) {}

  /** Every card, and every stored GPU, sorted by address. */
  all(): GpuEntry[] {
    const cards = new Map(this.cards().map((card) => [card.address, card]));
    const addresses = unique([...cards.keys(), ...this.host.gpuStore.addresses()]).sort();
    return addresses.map((address) => this.entryOf(address, cards.get(address)));
  }

  /** Those that can be divided, are stored or are stopped. */
  gpus(): GpuEntry[] {
    return this.all().filter(({ kind, file, isStopped }) => kind ?? file ?? isStopped);
  }

  at(address: PciAddress): GpuEntry {
    return this.entryOf(address, this.host.pci.card(address));
  }

  /** The parents that have a mediated device, stored or running. */
  parents(): ParentName[] {
    return unique([...this.entries().keys(), ...this.running().keys()]);
  }

  /** The mediated devices under these parents. */
  mediated(parents: readonly ParentName[]): Pick<GpuEntry, 'vgpus' | 'unreadable'> {
    const { config, sysfs } = this.host;
    const files = parents
      .flatMap((parent) => this.entries().get(parent) ?? [])
      .flatMap((entry) => config.read(entry) ?? []);
    const nameOf = memoized((parent: ParentName, type: TypeId) => sysfs.typeName(parent, type));
    const vgpuOf = ({ uuid, parent, type }: RunningDevice): Vgpu => ({
      id: uuid,
      parent,
      type,
      name: nameOf(parent, type),
      params: undefined,
    });
    const stored = files.filter(isReadable).map((file): InventoryVgpu => {
      const { start } = file.definition;
      return {
        ...vgpuOf(asRunning(file)),
        params: paramsIn(file.definition),
        start,
        running: false,
        definition: file.definition,
      };
    });
    const running = parents.flatMap((parent) => this.running().get(parent) ?? []).map(vgpuOf);
    return {
      vgpus: this.merge(stored, running),
      unreadable: files.flatMap(({ parent, fault }) => (fault ? { parent, fault: plainFault(fault) } : [])),
    };
  }

  private merge(stored: readonly InventoryVgpu[], running: readonly Vgpu[]): InventoryVgpu[] {
    const withNotes = (vgpu: Omit<InventoryVgpu, 'running'>): InventoryVgpu => ({
      ...vgpu,
      running: true,
      isUnfinished: this.unfinished().has(vgpu.id),
      claim: this.claimed().has(vgpu.id) ? claimOn(this.host, vgpu) : undefined,
    });
    const transient = new Map(running.map((vgpu) => [vgpuKey(vgpu), vgpu]));
    const vgpus = stored.map((vgpu) => (transient.delete(vgpuKey(vgpu)) ? withNotes(vgpu) : vgpu));
    for (const vgpu of transient.values()) {
      vgpus.push(withNotes({ ...vgpu, start: undefined }));
    }
    return vgpus.sort(compareVgpus);
  }

  private entryOf(address: PciAddress, card: Card | undefined): GpuEntry {
    const { host } = this;
    const kind = card && kindOfCard(host, card);
    const { ready = [], running = [] } = (card && kind?.read(host, card)) ?? {};
    const file = plainFile(host.gpuStore.read(address));
    const { parents = [], vgpus = [] } = file?.settings ?? {};
    // A file that was copied from another GPU must not reach that GPU's vGPUs.
    const enabled = new Set(card?.functions);
    const isOwn = (each: PciAddress): boolean => enabled.has(each) || host.pci.belongsTo(each, address);
    const foreign = new Set([...parents, ...vgpus.map(({ id }) => id)].filter((each) => !isOwn(each)));
    // Definitions under VFs that are off are this GPU's all the same.
    const disabled =
      (card ? card.totalFunctions : (file?.settings?.functions ?? 0)) > enabled.size
        ? this.absentParents().filter(isOwn)
        : [];
    const mediated = this.mediated(
      unique([address, ...enabled, ...disabled, ...parents.filter((each) => !foreign.has(each))]),
    );
    const stored = vgpus
      .filter(({ id }) => !foreign.has(id))
      .map(({ id, type, name, params = '' }): InventoryVgpu => ({
        id,
        parent: id,
        type,
        name,
        params,
        start: 'auto',
        running: false,
      }));

    const listing = memoized(() => {
      const taken = new Set([...running, ...mediated.vgpus.filter((vgpu) => vgpu.running)].map(({ parent }) => parent));
      const vacant = ready.filter((each) => !taken.has(each));
      return kind?.list(host, vacant.length > 0 ? vacant : ready.slice(0, 1)) ?? NO_LISTING;
    });
    // The driver's name for a type wins over the one that is stored.
    const driversName = memoized(
      (type: TypeId) =>
        listing().types.find(({ id }) => id === type)?.name ?? (this.notedName(card?.model ?? '', type) || undefined),
    );
    const named = (vgpu: InventoryVgpu): InventoryVgpu => {
      if (!card || vgpu.type === undefined) return vgpu;
      const name = driversName(vgpu.type) ?? vgpu.name ?? this.listedNames(card.model).get(vgpu.type);
      return name === vgpu.name ? vgpu : { ...vgpu, name };
    };
    const listed = this.merge(stored, running).map(named);
    // An empty GPU lists all its types, unless it is under MIG.
    const allTypes = (model: string): readonly NamedType[] =>
      running.length === 0 && !file?.settings?.mig && listing().types.length > 0
        ? listing().types
        : this.notedTypes(model);
    const merged = card && listed.some(mayBeRenumbered) ? followNames(listed, allTypes(card.model)) : listed;
    const functions = card && kind?.vfMemory ? withMemory(merged, kind.vfMemory(host, card), file) : merged;
    return {
      ...{ address, card, kind, file, ready, listing },
      vgpus: mediated.vgpus.length > 0 ? [...mediated.vgpus, ...functions].sort(compareVgpus) : functions,
      unreadable: mediated.unreadable,
      foreign: [...foreign],
      isStopped: host.stopMarks.has(address),
    };
  }
}
