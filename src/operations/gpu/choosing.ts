/** Observes as little as it takes to choose vGPUs. A call of the vendor's tool takes a second, and a search of /proc grows with the VMs. */
import { groupBy, unique } from '../../common/group';
import { memoized } from '../../common/memo';
import { generateUuid, isUuid, type PciAddress, type VfioId } from '../../common/names';
import type { Drivers } from '../../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import { type Gpu, hasTypes, type ObservedGpu, totalMib } from '../../gpu/model';
import { busyAmong, observe, observeSysfs, observeWithoutTools } from '../../gpu/observe';
import { isOfKind, typeFor } from '../../gpu/plan/candidates';
import { choose, type Chosen, isChosen } from '../../gpu/plan/choose';
import { storedMode } from '../../gpu/plan/layout';
import { whyNoChoice } from '../../gpu/plan/no-choice';
import { asFailure, mismatchedFile, unreadableFiles } from '../../gpu/plan/problems';
import type { Circumstances, Want } from '../../gpu/plan/wants';
import type { Host } from '../../host/host';
import { isSameOwner, type Owner } from '../../sysfs/claims';
import { isAsking, type NamedDevice, type Vm } from '../../vms/vm';

export interface Choosing {
  readonly wants: readonly Want[];
  readonly owner: Owner | undefined;
  /** Whether the functions that other VMs name are passed over. That reads every domain. */
  readonly heedsOtherVms: boolean;
  /** For libvirt's hook: on one-size pools, a refusal goes without the tool's help in wording it. */
  readonly isHurried?: boolean | undefined;
}

/** How the VMs name each function, leaving out the defaults of `owner`'s requests. */
export function namingOfOthers({ vms }: Host, owner: Owner | undefined): NonNullable<Circumstances['namedAs']> {
  const naming = memoized(() => {
    const isOwner = ({ name, uuid }: Vm): boolean => !!owner && isSameOwner(owner, { name, uuid, isVm: true });
    const devices = vms.all().flatMap((vm) => vm.devices.filter((device) => !isAsking(device) || !isOwner(vm)));
    const isOwn = (device: NamedDevice): boolean => !isAsking(device);
    return new Map(
      [...groupBy(devices, ({ id }) => id)].map(([id, alike]) => [id, alike.some(isOwn) ? 'own' : 'default'] as const),
    );
  });
  return (id) => naming().get(id);
}

/** The GPU whose function an address is, also while its VFs are off. */
export function gpuOfFunction(host: Host, id: PciAddress): PciAddress | undefined {
  return (
    host.pci.physicalFunction(id) ??
    host.gpuStore.addresses().findLast((gpu) => gpu !== id && host.pci.belongsTo(id, gpu))
  );
}

/** Those that can serve any of the wants. Where every want is for a certain GPU, no other is read. */
function entriesFor(host: Host, wants: readonly Want[]): GpuEntry[] {
  const inventory = new Inventory(host);
  const homes = wants.map((want) =>
    'storedId' in want ? (isUuid(want.storedId) ? undefined : gpuOfFunction(host, want.storedId)) : want.gpu,
  );
  const entries = homes.includes(undefined)
    ? inventory.gpus()
    : unique(homes).flatMap((address) => (address ? inventory.at(address) : []));
  const serves = (entry: GpuEntry, want: Want): boolean =>
    'storedId' in want
      ? entry.vgpus.some(({ id }) => id === want.storedId)
      : entry.kind !== undefined &&
        (want.gpu ?? entry.address) === entry.address &&
        isOfKind({ division: entry.kind }, want.id);
  return entries.filter((entry) => wants.some((want) => serves(entry, want)));
}

/** There is no telling what room a file claims that cannot be read, or that is for another card. */
function usableAmong(
  host: Host,
  entries: readonly GpuEntry[],
  wants: readonly Want[],
): { entries: GpuEntry[]; gpus: Gpu[] } {
  const gpus = observeSysfs(host, entries).filter((gpu) => {
    const [fault] = [...unreadableFiles(gpu), ...mismatchedFile(gpu)].map(asFailure);
    const isNeeded = wants.some((want) => !('storedId' in want) && want.gpu === gpu.address);
    const hasNamed = wants.some((want) => 'storedId' in want && gpu.vgpus.some(({ id }) => id === want.storedId));
    if (fault && isNeeded) throw fault;
    if (fault && !hasNamed) host.log.warn(fault.message);
    return !fault || hasNamed;
  });
  return { gpus, entries: entries.filter((entry) => gpus.some(({ address }) => address === entry.address)) };
}

/** In one-size mode the driver's list says all that matters, unless stopped vGPUs own room or sizes must be compared. */
function sysfsSuffices(gpu: Gpu, wants: readonly Want[]): boolean {
  const isNamed = (id: VfioId): boolean => wants.some((want) => 'storedId' in want && want.storedId === id);
  const hasReserved = gpu.vgpus.some(({ id, running, start }) => !running && start === 'auto' && !isNamed(id));
  const needsSizes = totalMib(gpu) === undefined && wants.some((want) => 'spread' in want && want.spread && !want.gpu);
  return (
    gpu.features.tool === null ||
    gpu.isStopped ||
    ((storedMode(gpu) ?? 'one-size') === 'one-size' && !hasReserved && !needsSizes)
  );
}

/** All that can be known of the GPUs that `choose` may use, for a caller that asks it what would happen. */
export function observeForChoosing(drivers: Drivers, wants: readonly Want[]): Promise<ObservedGpu[]> {
  const { host } = drivers;
  const divisible = new Inventory(host).gpus().filter(({ kind }) => kind);
  return observe(drivers, usableAmong(host, divisible, wants).entries, 'full');
}

/** It only reads. Throws why there is no room. `avoided` are GPUs whose drivers have refused already. */
export async function chooseOnHost(
  drivers: Drivers,
  choosing: Choosing,
  avoided: readonly PciAddress[] = [],
): Promise<Chosen> {
  const { host } = drivers;
  const { wants, owner, heedsOtherVms, isHurried } = choosing;
  const namedAs = heedsOtherVms ? namingOfOthers(host, owner) : undefined;
  const circumstances = { newUuid: generateUuid, isClaimed: owner !== undefined, namedAs };
  const all = entriesFor(host, wants).filter(({ address }) => !avoided.includes(address));
  const { entries, gpus: listed } = usableAmong(host, all, wants);
  const hasStale = listed.some(({ vgpus }) => vgpus.some(({ claim }) => claim?.isVm && claim.isPastGrace));
  const isTypeless = listed.some((gpu) =>
    wants.some((want) => 'type' in want && !hasTypes(gpu) && typeFor(gpu, want.type) === null),
  );
  const isPlain = listed.every((gpu) => gpu.ready.length === 0 || sysfsSuffices(gpu, wants));

  let gpus = listed;
  let outcome = isPlain && !isTypeless ? choose(gpus, wants, circumstances) : undefined;
  if (outcome && isChosen(outcome)) return outcome;
  if (isPlain && (hasStale || isTypeless)) {
    outcome = choose((gpus = observeWithoutTools(host, entries)), wants, circumstances);
  }
  // Taking a stale claim's room on a guess would remove a vGPU for nothing.
  if (outcome && isChosen(outcome) && outcome.plans.every(({ problems }) => problems.length === 0)) return outcome;
  const isSettled = isHurried && !hasStale && listed.every((gpu) => gpu.file && gpu.ready.length > 0);
  if (!outcome || !isSettled) {
    for (const { card } of busyAmong(host, entries)) await drivers.of(card?.model).awaitTool();
    const detail = listed.every((gpu) => (storedMode(gpu) ?? 'mig') !== 'mig') ? 'brief' : 'full';
    outcome = choose((gpus = await observe(drivers, entries, detail)), wants, circumstances);
  }
  if (isChosen(outcome)) return outcome;
  throw asFailure(whyNoChoice(gpus, outcome, circumstances.isClaimed));
}
