/** The requests and the devices that `vm set` writes into a domain. */
import { memoized } from '../../common/memo';
import { derivedUuid, generateUuid, isUuid, type PciAddress, type Uuid, type VfioId } from '../../common/names';
import { Drivers } from '../../gpu/drivers/index';
import { Inventory } from '../../gpu/inventory';
import { chooseDefaults, type Standing } from '../../gpu/plan/defaults';
import type { Host } from '../../host/host';
import { isSameOwner } from '../../sysfs/claims';
import type { WantedVgpu } from '../../vms/domain-edit';
import { type AskingDevice, isAsking, type Vm } from '../../vms/vm';
import { gpuOfFunction, namingOfOthers, observeForChoosing } from '../gpu/choosing';
import { findPresentGpus, needsManaging } from '../gpu/lookup';
import { ownerOf } from './prepare';

export interface TypesWanted {
  readonly types: readonly string[];
  readonly parent: PciAddress | undefined;
  readonly params: string | undefined;
  readonly spread: boolean;
}

export function isManagedAt(host: Host, id: VfioId): boolean {
  const gpu = isUuid(id) ? undefined : gpuOfFunction(host, id);
  return gpu !== undefined && needsManaging(new Inventory(host).at(gpu));
}

/** They follow from the domain, so that a dry run and a tool such as Terraform see the same ones each time. */
function* unusedUuids(host: Host, vm: Vm, isNamed: (uuid: Uuid) => boolean): Generator<Uuid, never> {
  for (let number = 0; ; number++) {
    const uuid = derivedUuid(`${vm.uuid ?? vm.name}/${number}`);
    const isUsed = host.sysfs.running(uuid) !== undefined || host.config.scan({ uuid }).entries.length > 0;
    if (!isUsed && !isNamed(uuid) && !vm.devices.some(({ id }) => id === uuid)) yield uuid;
  }
}

export async function wantedVgpus(host: Host, vm: Vm, wanted: TypesWanted): Promise<WantedVgpu[]> {
  const { types, parent, params = '', spread } = wanted;
  if (parent) findPresentGpus(host, [parent]);
  if (!host.vms.isComplete()) {
    host.log.warn("the other VMs' files are for root alone, so this may get a function of theirs");
  }
  const asked = types.map((type) => ({ type, params, spread, gpu: parent, numaNodes: vm.numaNodes }));
  const gpus = await observeForChoosing(new Drivers(host), asked);

  const owner = ownerOf(vm);
  const gpuOf = memoized((id: VfioId) => (isUuid(id) ? undefined : gpuOfFunction(host, id)));
  const standing = ({ id, alias, request }: AskingDevice): Standing & { alias: string } => ({
    ...request,
    id,
    alias,
    gpu: gpuOf(id),
  });
  const ownClaims = new Set(host.claims.of(owner).map(({ id }) => id));
  const claiming = new Set(gpus.flatMap(({ vgpus }) => vgpus.flatMap(({ claim }) => (claim?.isVm ? claim.owner : []))));
  const others = host.vms.all().filter((other) => !claiming.has(other.name) && !isSameOwner(owner, ownerOf(other)));
  const stored = namingOfOthers(host, owner);
  // A domain that is given as a file may not be defined yet.
  const namedAs: typeof stored = (id) =>
    vm.devices.some((each) => each.id === id && !isAsking(each)) ? 'own' : stored(id);
  const defaults = chooseDefaults(gpus, asked, {
    own: vm.devices.filter(isAsking).map(standing),
    others: others.flatMap(({ devices }) => devices.filter(isAsking).map(standing)),
    isOwnClaim: ({ id, claim }) => claim !== undefined && ownClaims.has(id),
    newUuid: generateUuid,
    namedAs,
  });
  const uuids = unusedUuids(host, vm, (uuid) => namedAs(uuid) !== undefined);
  return defaults.map(({ replaces, type, id = uuids.next().value }) => ({
    alias: replaces?.alias,
    request: { type, params, spread },
    id,
    isManaged: isManagedAt(host, id),
  }));
}
