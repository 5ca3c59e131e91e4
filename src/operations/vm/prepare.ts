/** Gives a VM the vGPUs that it asks for, and starts the stored devices that it names. */
import { describeDevice } from '../../common/device';
import { Failure, failureWhile, PartlyDone } from '../../common/errors';
import { unique } from '../../common/group';
import { isUuid, type PciAddress, type Uuid, type VfioId } from '../../common/names';
import { oneLine, shellWord } from '../../common/text';
import { isReadable, type ReadableFile } from '../../config/stored-file';
import { Drivers } from '../../gpu/drivers/index';
import { Inventory } from '../../gpu/inventory';
import type { Asked, Named } from '../../gpu/plan/wants';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { type Claim, isSameOwner, type Owner, PENDING } from '../../sysfs/claims';
import { isAsking, type Vm } from '../../vms/vm';
import { startStep } from '../device-steps';
import { chooseOnHost, gpuOfFunction } from '../gpu/choosing';
import { type Claiming, claimStep, claimVgpus, withClaimLocks } from '../gpu/claiming';
import { refuseIfStopped } from '../gpu/lookup';
import { endClaim, revocable, runningDevice } from '../gpu/release';
import type { GpuContext } from '../gpu/runner';
import { hasMdevGpus, renewalStep, satisfies } from '../gpu/take';

export function ownerOf({ name, uuid }: Vm): Owner {
  return { name, uuid, isVm: true };
}

/** With `isIdFixed`, each is wanted at the very id that the domain has. */
export function wantsOf(host: Host, vm: Vm, isIdFixed: boolean): Asked[] {
  return vm.devices.filter(isAsking).map(({ id, request }) => {
    const gpu = isIdFixed && !isUuid(id) ? gpuOfFunction(host, id) : undefined;
    return { ...request, id, isIdFixed, gpu, numaNodes: vm.numaNodes };
  });
}

function isUp({ sysfs, unfinished }: Host, uuid: Uuid): boolean {
  return sysfs.running(uuid) !== undefined && !unfinished.has(uuid);
}

/** The stored devices that a VM names as its own, and that do not run. A device that is not stored is left for libvirt to find, or to miss. */
function stoppedDevices(host: Host, ids: readonly VfioId[]): { vgpus: Named[]; others: Uuid[] } {
  const inventory = new Inventory(host);
  const definitions = ids
    .filter(isUuid)
    .filter((uuid) => !isUp(host, uuid))
    .flatMap((uuid) => host.config.scan({ uuid }).entries);
  const gpus = definitions.length > 0 ? inventory.gpus().filter(({ kind }) => kind) : [];
  const isVgpu = (uuid: Uuid): boolean => gpus.some(({ vgpus }) => vgpus.some(({ id, start }) => id === uuid && start));
  const isStoppedFunction = (id: PciAddress): boolean => {
    const gpu = gpuOfFunction(host, id);
    return (
      gpu !== undefined &&
      inventory.at(gpu).vgpus.some((vgpu) => vgpu.id === id && vgpu.start && (!vgpu.running || vgpu.isUnfinished))
    );
  };
  const uuids = unique(definitions.map(({ uuid }) => uuid));
  const vgpus = ids.filter((id) => (isUuid(id) ? uuids.includes(id) && isVgpu(id) : isStoppedFunction(id)));
  return { vgpus: vgpus.map((storedId) => ({ storedId })), others: uuids.filter((uuid) => !isVgpu(uuid)) };
}

/** For a device that is no vGPU. A UUID may be defined under several parents, so that the VM can have whichever has room. */
export function definitionToStart(host: Host, uuid: Uuid): ReadableFile | undefined {
  const { config, sysfs } = host;
  const files = config.find({ uuid });
  const readable = files.filter(isReadable);
  if (readable.length === 0 && files[0]?.fault) throw files[0].fault;
  const room = ({ parent, definition }: ReadableFile): number => sysfs.availableInstances(parent, definition.type) ?? 0;
  const reserved = ({ parent, definition }: ReadableFile): number =>
    definition.start === 'auto'
      ? 0
      : config
          .find({ parent })
          .filter(isReadable)
          .filter((file) => file.definition.start === 'auto' && !sysfs.running(file.uuid)).length;
  const fitting = readable.find((file) => room(file) > reserved(file));
  const spokenFor = readable.find((file) => room(file) > 0);
  if (fitting || !spokenFor) return fitting ?? readable.find(({ parent }) => sysfs.hasParent(parent)) ?? readable[0];
  throw new Failure(
    `cannot start ${describeDevice(spokenFor)}: the room that is left there belongs to auto devices that are stopped`,
    `\`mdevctl list -d -p ${shellWord(spokenFor.parent)}\` shows them. Set one to manual to free its room.`,
    'no-room',
  );
}

async function startOthers(
  { drivers: { host }, run }: GpuContext,
  uuids: readonly Uuid[],
  owner: Owner,
): Promise<void> {
  for (const uuid of uuids) {
    const file = definitionToStart(host, uuid);
    if (!file) continue;
    const { type, start } = file.definition;
    const claim = { id: uuid, type, claimants: [host.claims.claimant(owner)], identity: PENDING };
    await run.perform([
      ...(start === 'manual' ? [claimStep(host, claim)] : []),
      startStep(host, file, false, start === 'manual'),
    ]);
  }
}

/**
 * libvirt does not always call `release`. So a claim that the VM has already is kept where it fits the domain, and ended
 * where it does not. Gives the id that each want has kept.
 */
async function reconcile(
  context: GpuContext,
  owner: Owner,
  wants: readonly Asked[],
  named: readonly VfioId[],
): Promise<Map<Asked, VfioId>> {
  const { host } = context.drivers;
  const kept = new Map<Asked, VfioId>();
  const own = host.claims
    .of(owner)
    .sort((a, b) => Number(wants.some(({ id }) => id === b.id)) - Number(wants.some(({ id }) => id === a.id)));
  for (const claim of own) {
    const device = claim.identity === PENDING ? undefined : runningDevice(host, claim);
    const isTransient = device && (device.vgpu.start === undefined || claim.type === undefined);
    const fitting = wants.filter(
      (want) =>
        !kept.has(want) &&
        isTransient &&
        isUuid(want.id ?? claim.id) === isUuid(claim.id) &&
        satisfies(host, claim, device, want),
    );
    const want = fitting.find(({ id }) => id === claim.id) ?? fitting.find(({ isIdFixed }) => !isIdFixed);
    const others = claim.claimants.filter((each) => !isSameOwner(each, owner));
    if (want) kept.set(want, claim.id);
    if (want || (device && named.includes(claim.id))) await context.run.perform([renewalStep(host, claim, owner)]);
    else if (others.length > 0) await context.run.perform([claimStep(host, { ...claim, claimants: others })]);
    else await endClaim(context, claim);
  }
  return kept;
}

/** A manual device that another VM's start has brought up stays until the last VM that names it has been released. */
function sharedClaims(host: Host, owner: Owner, named: readonly VfioId[]): Claim[] {
  return named.filter(isUuid).flatMap((uuid) => {
    const claim = host.claims.on(uuid, host.sysfs.running(uuid)?.type);
    const isOthers = claim?.claimants.every((each) => each.isVm && !isSameOwner(each, owner));
    return claim && isOthers && runningDevice(host, claim)?.vgpu.start === 'manual' ? claim : [];
  });
}

export interface Claimed {
  /** By the alias of each hostdev that asks. */
  readonly ids: ReadonlyMap<string, VfioId>;
  /** Releases what this run has made. */
  readonly undo: () => Promise<void>;
}

function checkRequests({ name, faults }: Vm): void {
  if (faults[0] === undefined) return;
  throw new Failure(
    `the VM ${oneLine(name)} cannot get its vGPUs: ${faults[0]}`,
    `\`mdevctl vm set\` writes its requests anew, and \`mdevctl vm clear\` removes them.`,
  );
}

/** With `isStarting`, the ids are fixed, the stored devices start too, and no other domain is read. */
async function claimFor(host: Host, vm: Vm, isStarting: boolean, isAnyKind = false): Promise<Claimed> {
  const owner = ownerOf(vm);
  const wants = wantsOf(host, vm, isStarting).map((want) => (isAnyKind ? { ...want, id: undefined } : want));
  const named = unique(vm.devices.filter((device) => !isAsking(device)).map(({ id }) => id));
  let kept = new Map<Asked, VfioId>();
  let others: Uuid[] = [];
  const claiming: Claiming = {
    async before(context) {
      kept = await reconcile(context, owner, wants, named);
      const stopped = stoppedDevices(host, isStarting ? named : []);
      ({ others } = stopped);
      if (isStarting) {
        await context.run.perform(sharedClaims(host, owner, named).map((claim) => renewalStep(host, claim, owner)));
      }
      return [...stopped.vgpus, ...wants.filter((want) => !kept.has(want))];
    },
    after: (context) => startOthers(context, others, owner),
  };
  const involvesMdevs = (): boolean => [...vm.devices, ...host.claims.of(owner)].some(({ id }) => isUuid(id));
  return withClaimLocks(
    host,
    () => vm.devices.some(({ id }) => isUuid(id)) || (hasMdevGpus(host) && (isAnyKind || involvesMdevs())),
    async () => {
      const placements = await claimVgpus(host, { owner, heedsOtherVms: !isStarting, isHurried: isStarting }, claiming);
      const made = placements.filter(({ isNamed }) => !isNamed);
      const fresh = made.map(({ id }) => id);
      const ids = wants.map((want) => kept.get(want) ?? (fresh.shift() as VfioId));
      return {
        ids: new Map(vm.devices.filter(isAsking).map(({ alias }, index) => [alias, ids[index] as VfioId])),
        undo: revocable(host, isStarting ? [] : made),
      };
    },
  );
}

/** For `vm incoming` and `vm start`: vGPUs of the same types, and unless `isAnyKind` the same kinds, wherever there is room. */
export function claimAnywhere(host: Host, vm: Vm, { isAnyKind = false } = {}): Promise<Claimed> {
  checkRequests(vm);
  return claimFor(host, vm, false, isAnyKind);
}

/** libvirt shows a failure on the host that the VM was to leave, so it names this one. */
export async function claimForArrival(host: Host, vm: Vm): Promise<Claimed> {
  try {
    return await claimAnywhere(host, vm);
  } catch (error) {
    throw failureWhile(`the VM ${oneLine(vm.name)} cannot come to ${oneLine(host.machine.hostName())}`, error);
  }
}

/** Says so if `vm start` would find room where a plain start does not. */
async function withAdviceToMove(host: Host, vm: Vm, failure: Failure): Promise<Failure> {
  const choosing = { wants: wantsOf(host, vm, false), owner: ownerOf(vm), heedsOtherVms: false, isHurried: true };
  const isAboutRoom =
    choosing.wants.length > 0 &&
    !(failure instanceof PartlyDone) &&
    !['driver', 'vetoed', 'lock'].includes(failure.kind);
  const wouldWork =
    isAboutRoom &&
    !failure.reason.startsWith('cannot start') &&
    (await failuresOf(() => chooseOnHost(new Drivers(host), choosing))).length === 0;
  const advice = wouldWork
    ? `There is room elsewhere, so \`mdevctl vm start ${shellWord(oneLine(vm.name))}\` would start it.`
    : failure.advice;
  return new Failure(`the VM ${oneLine(vm.name)} cannot get its devices: ${failure.reason}`, advice, failure.kind);
}

/** A stopped GPU may still have the VM's device. A VM may get the GPU itself, as nothing is made on it for that. */
function refuseStoppedGpus(host: Host, vm: Vm): void {
  for (const { id } of vm.devices.filter((device) => !isAsking(device))) {
    const parent = isUuid(id) ? host.sysfs.running(id)?.parent : host.stopMarks.has(id) ? undefined : id;
    if (parent) refuseIfStopped(host, parent);
  }
}

/** libvirt's `prepare`. It is all or nothing, and takes no lock for a VM that needs nothing. */
export async function prepareVm(host: Host, vm: Vm): Promise<void> {
  checkRequests(vm);
  refuseStoppedGpus(host, vm);
  const owner = ownerOf(vm);
  const ids = unique(vm.devices.map(({ id }) => id));
  const needsNothing = (): boolean =>
    Object.values(stoppedDevices(host, ids)).flat().length +
      sharedClaims(host, owner, ids).length +
      host.claims.of(owner).length ===
    0;
  if (!vm.devices.some(isAsking) && needsNothing()) return;
  const [failure] = await failuresOf(() => claimFor(host, vm, true));
  if (failure) throw await withAdviceToMove(host, vm, failure);
}
