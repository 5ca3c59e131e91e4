/** Every device on the host, with who uses it. */
import type { StartMode } from '../common/device';
import { isUuid, type ParentName, type PciAddress, type TypeId, type VfioId } from '../common/names';
import type { Usage } from '../sysfs/in-use';
import type { Holder } from '../system/processes';
import { compareMembers, Inventory } from './gpu/inventory';
import type { Member } from './gpu/kind';
import { warnOfFaults } from './gpu/lookup';
import type { Host } from '../host/host';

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
  readonly holders: Holder[] | null;
}

export function statusRow(
  usage: Usage,
  gpu: PciAddress | null,
  { id, parent, type, name, start, running }: Member,
): StatusRow {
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
    // A UUID that is stored here may be running elsewhere.
    holders: running ? holders : holders && [],
  };
}

/** Sorted by parent and id. `parent` may be a GPU. */
export function statusRows(host: Host, id: VfioId | undefined, parent: ParentName | undefined): StatusRow[] {
  const inventory = new Inventory(host, id !== undefined && isUuid(id) ? id : undefined);
  const gpus = inventory.gpus();
  const underGpus = new Set(
    gpus.flatMap(({ members, unreadable }) => [...members, ...unreadable].map((each) => each.parent)),
  );
  const groups = [
    ...gpus,
    { address: null, ...inventory.mediated(inventory.parents().filter((each) => !underGpus.has(each))) },
  ];
  const usage = host.sysfs.usage();
  const rows = groups.flatMap((group) => {
    warnOfFaults(host, group);
    const isWanted = (member: Member): boolean =>
      (id === undefined || member.id === id) &&
      (parent === undefined || member.parent === parent || group.address === parent);
    return group.members.filter(isWanted).map((member) => statusRow(usage, group.address, member));
  });
  return rows.sort(compareMembers);
}
