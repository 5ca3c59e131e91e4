/**
 * At boot each GPU has a unit of its own, and one call of a vendor's tool takes a second while the VMs wait. So the unit
 * that has the lock also restores the other GPUs that are due, with the same calls, and their units then find that done.
 * udev's helper writes GPU.due when it starts a unit.
 */
import type { Failure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { Inventory } from '../../gpu/inventory';
import { observeWithoutTools } from '../../gpu/observe';
import { changesIn } from '../../gpu/plan/changes';
import { planRestore } from '../../gpu/plan/stored';
import type { Host } from '../../host/host';

const [DUE, RESTORED] = ['.due', '.restored'];

/** Sysfs must agree, in case the mark is from an earlier time. */
function wasRestoredByAnother(host: Host, address: PciAddress): boolean {
  if (!host.notes.has(address + RESTORED)) return false;
  host.notes.remove(address + RESTORED);
  return observeWithoutTools(host, [new Inventory(host).at(address)]).every(
    (gpu) => changesIn(planRestore(gpu)).length === 0,
  );
}

/** The caller holds the lock on the GPUs. A GPU that is stopped for maintenance is passed over. */
export async function withOtherDueGpus(
  host: Host,
  own: readonly PciAddress[],
  restore: (addresses: readonly PciAddress[]) => Promise<Map<PciAddress, Failure[]>>,
): Promise<Map<PciAddress, Failure[]>> {
  const { notes, stopMarks, gpuStore } = host;
  const wanted = own.filter((address) => !stopMarks.has(address) && !wasRestoredByAnother(host, address));
  if (wanted.length === 0) return new Map();
  const others = gpuStore
    .addresses()
    .filter((address) => !own.includes(address) && notes.has(address + DUE) && !stopMarks.has(address));
  const outcomes = await restore([...wanted, ...others].sort());
  for (const [address, { length }] of outcomes) {
    if (length === 0) notes.remove(address + DUE);
    if (length === 0 && others.includes(address)) notes.write(address + RESTORED, '');
  }
  return outcomes;
}

/** A unit that has ended leaves nothing for the others to do. */
export function endBoot({ notes }: Host, own: readonly PciAddress[]): void {
  for (const address of own) notes.remove(address + DUE);
}
