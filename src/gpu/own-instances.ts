/**
 * Which GPU instances are ours. One of those that has no vGPU was left by a command that was killed or could not finish,
 * so the next change may destroy it. One that someone made by hand stays. The record ends when the driver binds anew.
 */
import type { PciAddress } from '../common/names';
import type { Host } from '../host/host';
import type { Instance } from './model';

export function instanceKey({ profile, start }: Instance): string {
  return `${profile}:${start}`;
}

export function ownInstances({ driverNotes, pci }: Host, address: PciAddress): string[] {
  const [binding, ...keys] = driverNotes.read(`${address}.instances`)?.split(' ') ?? [];
  return keys.length > 0 && binding === pci.bindingId(address) ? keys : [];
}

export function markInstances(host: Host, address: PciAddress, instances: readonly Instance[], areOwn: boolean): void {
  if (instances.length === 0) return;
  const marked = instances.map(instanceKey);
  const keys = [...ownInstances(host, address).filter((key) => !marked.includes(key)), ...(areOwn ? marked : [])];
  if (keys.length === 0) host.driverNotes.remove(`${address}.instances`);
  else host.driverNotes.write(`${address}.instances`, [host.pci.bindingId(address), ...keys].join(' '));
}
