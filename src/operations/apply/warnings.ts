/** What a change to definitions takes away that the file's author may not have thought of. */
import { describeDevice, type DeviceId, deviceKey } from '../../common/device';
import { memoized } from '../../common/memo';
import { counted, someOf } from '../../common/text';
import { isReadable } from '../../config/stored-file';
import { Inventory } from '../../gpu/inventory';
import { storedDevice } from '../../gpu/model';
import type { Host } from '../../host/host';
import { warnIfNamed } from '../gpu/vm-warnings';
import type { Difference } from './differences';

/** Tells the auto definitions under stored GPUs. */
export function madeByGpuSet(host: Host): (device: DeviceId) => boolean {
  const keys = memoized(() => {
    const inventory = new Inventory(host);
    const vgpus = host.log.muted(() => host.gpuStore.addresses().flatMap((address) => inventory.at(address).vgpus));
    return new Set(vgpus.flatMap((vgpu) => (vgpu.start === 'auto' ? (storedDevice(vgpu) ?? []) : [])).map(deviceKey));
  });
  return (device) => keys().has(deviceKey(device));
}

export function warnOfLosses(host: Host, differences: readonly Difference[]): void {
  const isGpuSets = madeByGpuSet(host);
  const moved = new Set(differences.flatMap(({ action, uuid }) => (action === 'define' ? uuid : [])));
  const removed = differences.filter(({ action }) => action === 'undefine');
  const vgpus = removed.filter(isGpuSets).map(({ uuid }) => uuid);
  if (vgpus.length > 0) {
    const advice = 'An array has definitions only. Apply what `mdevctl export` prints to keep the GPUs too.';
    host.log.warn(
      `--prune removes ${counted(vgpus.length, 'vGPU')} that \`mdevctl gpu set\` made: ${someOf(vgpus)}\n${advice}`,
    );
  }
  for (const device of removed.filter(({ uuid }) => !moved.has(uuid))) {
    warnIfNamed(host, device.uuid, `${describeDevice(device)} is removed`);
  }
  for (const each of differences) {
    if (
      each.action !== 'modify' ||
      !isReadable(each.file) ||
      each.file.definition.type === each.device.definition.type
    ) {
      continue;
    }
    warnIfNamed(host, each.uuid, `${describeDevice(each)} gets the type ${each.device.definition.type}`);
  }
}
