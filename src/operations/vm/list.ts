/** The VMs that ask for or name a device of ours. It reads their files, and asks no manager. */
import { groupBy } from '../../common/group';
import { memoized } from '../../common/memo';
import { isUuid, parseUuid, type PciAddress, type TypeId, type VfioId } from '../../common/names';
import { compareBytes } from '../../common/text';
import { findType } from '../../common/type-names';
import { Drivers } from '../../gpu/drivers/index';
import type { Gpu } from '../../gpu/model';
import type { Host } from '../../host/host';
import { isSameOwner, type Owner } from '../../sysfs/claims';
import { isAsking, type NamedDevice, type Vm } from '../../vms/vm';
import { gpuOfFunction, observeForChoosing } from '../gpu/choosing';
import { type StatusRow, statusRows } from '../status';
import { Outlooks } from './outlook';
import { ownerOf } from './prepare';

/** Part of the JSON output, so its keys never change. */
export interface VmDeviceRow {
  /** The one that it has a claim on, and otherwise the one in its configuration. */
  readonly id: VfioId;
  readonly gpu: PciAddress | null;
  readonly type: TypeId | null;
  readonly name: string | null;
  readonly asks: boolean;
}

/** Part of the JSON output, so its keys never change. */
export interface VmRow {
  readonly name: string;
  readonly manager: Vm['manager'];
  readonly uuid: string | null;
  readonly running: boolean;
  /** Null while it runs, and where that cannot be told. */
  readonly can_start: boolean | null;
  /** A plain start would fail, and `vm start` would not. */
  readonly needs_vm_start: boolean;
  readonly reason: string | null;
  readonly devices: readonly VmDeviceRow[];
}

function typeIdNamed(gpus: readonly Gpu[], text: string): TypeId | null {
  try {
    return (
      findType(
        gpus.flatMap(({ catalogue }) => catalogue),
        text,
        'this host',
      )?.id ?? null
    );
  } catch {
    return null;
  }
}

/** The devices that run under a claim of a VM's, by that VM. A domain can be renamed, and keeps its UUID. */
function claimsOfVms(host: Host, rowOf: (id: VfioId) => StatusRow | undefined): { owner: Owner; id: VfioId }[] {
  return host.claims
    .all()
    .filter(({ id }) => rowOf(id)?.owner)
    .flatMap(({ id, claimants }) => claimants.filter(({ isVm }) => isVm).map((owner) => ({ owner, id })));
}

export async function listVms(host: Host): Promise<VmRow[]> {
  const { vms, pci, log } = host;
  if (!vms.isComplete()) log.warn("some VMs' files are for root alone, so this list may lack VMs");
  const isAnyNamed = vms.all().some(({ devices }) => devices.length > 0);
  const gpus = isAnyNamed ? await observeForChoosing(new Drivers(host), []) : [];
  const status = statusRows(host, undefined, undefined);
  const rowsById = groupBy(status, ({ id }) => id);
  const rowOf = (id: VfioId): StatusRow | undefined =>
    rowsById.get(id)?.find(({ running }) => running) ?? rowsById.get(id)?.[0];
  const gpuOf = memoized((id: VfioId) => rowOf(id)?.gpu ?? (isUuid(id) ? null : (gpuOfFunction(host, id) ?? null)));
  const isGone = memoized((id: PciAddress) => !pci.has(id, ''));
  const isOnGpu = memoized((id: VfioId) => gpus.some(({ address }) => address === gpuOf(id)));
  // A network card or a whole GPU that is passed through is not ours.
  const isOurs = ({ id, isMadeAtStart, isWholeSlot }: NamedDevice): boolean =>
    isUuid(id) || rowOf(id) !== undefined || (!isWholeSlot && (isMadeAtStart || isGone(id) || isOnGpu(id)));

  const claims = claimsOfVms(host, rowOf);
  const holding = new Set(status.flatMap(({ holders }) => holders?.map(({ vm }) => vm) ?? []));
  // A VM that has migrated in may have no definition here.
  const visitors = [...groupBy(claims, ({ owner }) => owner.uuid ?? owner.name).values()]
    .map(([{ owner }]) => owner)
    .filter((owner) => !vms.all().some((vm) => isSameOwner(owner, ownerOf(vm))))
    .map(({ name, uuid }): Vm => ({
      name,
      uuid: parseUuid(uuid ?? ''),
      manager: 'libvirt',
      startsAtBoot: false,
      numaNodes: [],
      devices: [],
      faults: [],
    }));
  const listed = vms
    .all()
    .filter(({ devices, faults }) => faults.length > 0 || devices.some((each) => isAsking(each) || isOurs(each)));
  const outlooks = new Outlooks(host, gpus, rowOf);
  const typeId = memoized((text: string) => typeIdNamed(gpus, text));

  const deviceRow = (id: VfioId, asks: boolean): VmDeviceRow => {
    const { type = null, name = null } = rowOf(id) ?? {};
    return { id, gpu: gpuOf(id), type, name, asks };
  };
  const rowFor = (vm: Vm): VmRow => {
    const owner = ownerOf(vm);
    const claimed = claims.filter((claim) => isSameOwner(claim.owner, owner)).map(({ id }) => id);
    const named = vm.devices.filter((device) => !isAsking(device) && isOurs(device));
    const lent = claimed.filter((id) => !named.some((device) => device.id === id));
    const running = vms.isActive(vm) || holding.has(vm.name);
    const asked = vm.devices
      .filter(isAsking)
      .map(({ id, request }) => ({ ...deviceRow(id, true), type: typeId(request.type), name: request.type }));
    // A function without a type goes by its GPU's PCI ids.
    const lentRow = (id: VfioId): VmDeviceRow => {
      const row = deviceRow(id, true);
      return row.type === null ? { ...row, name: gpus.find(({ address }) => address === row.gpu)?.model ?? null } : row;
    };
    const outlook = running ? undefined : outlooks.of(vm, named, lent);
    return {
      name: vm.name,
      manager: vm.manager,
      uuid: vm.uuid ?? null,
      running,
      can_start: outlook?.canStart ?? null,
      needs_vm_start: outlook?.needsVmStart ?? false,
      reason: outlook?.reason ?? null,
      devices: [...(lent.length > 0 ? lent.map(lentRow) : asked), ...named.map(({ id }) => deviceRow(id, false))],
    };
  };
  return [...listed, ...visitors].map(rowFor).sort((a, b) => compareBytes(a.name, b.name));
}
