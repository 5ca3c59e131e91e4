/** Whether all that should come up at boot has. It only looks. */
import { describeDevice } from '../common/device';
import { Failure } from '../common/errors';
import { isReadable } from '../config/stored-file';
import { type GpuState, Inventory } from './gpu/inventory';
import { hopelessFault, isRestored } from './gpu/restore';
import type { Host } from '../host/host';

/** Gives a way to ask, again and again, what is still down. What has once been seen up stays so. */
export function watchBoot(host: Host): { hasGpus: boolean; stillDown: () => Failure[] } {
  const { config, sysfs, gpuStore, unfinished } = host;
  const inventory = new Inventory(host);
  const stored = gpuStore.addresses().map((address) => inventory.gpuAt(address));
  // Nothing will be started for these, so there is nothing to wait for.
  const hopeless = stored.filter((state) => hopelessFault(state));
  const excused = new Set(hopeless.flatMap(({ members }) => members.map(({ id }) => id)));
  let gpus = stored.filter((state) => !hopeless.includes(state)).map(({ address }) => address);
  let devices = config
    .find()
    .filter(isReadable)
    .filter(({ uuid, definition }) => definition.start === 'auto' && !excused.has(uuid));

  const isPending = (state: GpuState): boolean => !hopelessFault(state) && !isRestored(host, state);
  const stillDown = (): Failure[] => {
    const now = new Inventory(host);
    gpus = gpus.filter((address) => isPending(now.gpuAt(address)));
    // A UUID runs only once, so it is up under whichever parent it runs.
    devices = devices.filter(({ uuid }) => !sysfs.running(uuid) || unfinished.has(uuid));
    return [...gpus.map((address) => `the GPU ${address}`), ...devices.map(describeDevice)].map(
      (name) => new Failure(name),
    );
  };
  return { hasGpus: gpus.length > 0, stillDown };
}
