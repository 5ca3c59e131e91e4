/** Every device on the host, with who uses it. */
import type { StartMode } from '../common/device';
import { isUuid, type ParentName, type PciAddress, type TypeId, type VfioId } from '../common/names';
import { compareVgpus, Inventory } from '../gpu/inventory';
import type { InventoryVgpu } from '../gpu/model';
import type { Host } from '../host/host';
import type { Holder } from '../system/processes';
import { warnOfFaults } from './gpu/lookup';

/** Part of the JSON output, so its keys never change. */
export interface StatusRow {
  readonly id: VfioId;
  readonly parent: ParentName;
  readonly gpu: PciAddress | null;
  readonly type: TypeId | null;
  readonly name: string | null;
  readonly start: StartMode | null;
  readonly defined: boolean;
  readonly running: boolean;
  readonly memory_mib: number | null;
  readonly holders: Holder[] | null;
  /** The VMs whose configurations name it, running or not. */
  readonly named_by: string[] | null;
  readonly owner: string | null;
}

/** Gives a maker of rows, which searches /proc once for them all. */
export function statusRowMaker({ sysfs, vms }: Host): (gpu: PciAddress | null, vgpu: InventoryVgpu) => StatusRow {
  const usage = sysfs.usage();
  return (gpu, { id, parent, type, name, start, running, claim, mib }) => {
    const holders = usage.holders(id);
    return {
      id,
      parent,
      gpu,
      type: type ?? null,
      name: name ?? null,
      start: start ?? null,
      defined: start !== undefined,
      running,
      memory_mib: mib ?? null,
      // A UUID that is stored here may be running elsewhere.
      holders: running ? holders : holders && [],
      named_by: vms.naming(id) ?? null,
      owner: claim?.owner ?? null,
    };
  };
}

/** Sorted by parent and id. `parent` may be a GPU. */
export function statusRows(host: Host, id: VfioId | undefined, parent: ParentName | undefined): StatusRow[] {
  const inventory = new Inventory(host, id !== undefined && isUuid(id) ? id : undefined);
  const gpus = inventory.gpus();
  const underGpus = new Set(
    gpus.flatMap(({ vgpus, unreadable }) => [...vgpus, ...unreadable].map((each) => each.parent)),
  );
  const groups = [
    ...gpus,
    { address: null, ...inventory.mediated(inventory.parents().filter((each) => !underGpus.has(each))) },
  ];
  const rowOf = statusRowMaker(host);
  const rows = groups.flatMap((group) => {
    warnOfFaults(host, group);
    const isWanted = (vgpu: InventoryVgpu): boolean =>
      (id === undefined || vgpu.id === id) &&
      (parent === undefined || vgpu.parent === parent || group.address === parent);
    return group.vgpus.filter(isWanted).map((vgpu) => rowOf(group.address, vgpu));
  });
  return rows.sort(compareVgpus);
}
