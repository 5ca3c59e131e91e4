/** NVIDIA's Ampere on older kernels: each function is the parent of one mediated device. */
import { isUuid, type PciAddress } from '../../../common/names';
import type { Card } from '../../../sysfs/pci';
import type { Host } from '../../../host/host';
import type { GpuKind, Offer } from '../kind';
import { MEDIATED_VGPUS } from '../mediated';
import { NVIDIA_FUNCTIONS, nvidiaTuner } from '../nvidia-tools';

function places({ sysfs }: Host, { functions }: Card): PciAddress[] {
  return functions.filter((address) => sysfs.hasParent(address));
}

/** Every vacant function reports an instance until the memory is used up, so only the description says how many fit. */
function offers(host: Host, card: Card): Offer[] {
  const parents = places(host, card);
  const running = host.sysfs.allRunning().filter(({ parent }) => parents.some((each) => each === parent));
  const vacant = parents.filter((parent) => !running.some((device) => device.parent === parent));
  const sample = vacant[0] ?? parents[0];
  return (sample === undefined ? [] : host.sysfs.types(sample)).map(({ id, name, description, availableInstances }) => {
    const limit = Number(/max_instance=(\d+)/.exec(description ?? '')?.[1] ?? Infinity);
    const left = Math.max(limit - running.filter(({ type }) => type === id).length, 0);
    return { id, name, most: availableInstances > 0 ? Math.min(vacant.length, left) : 0, exact: false };
  });
}

export const mdevPerFunctionKind: GpuKind = {
  interface: 'mdev-per-function',
  matches: ({ sysfs }, { functions }) => functions.some((address) => sysfs.hasParent(address)),
  functions: NVIDIA_FUNCTIONS,
  tuner: nvidiaTuner,
  carver: {
    ...MEDIATED_VGPUS,
    oneSize: true,
    places,
    offers,
    canMake: ({ functions }, { id, parent }) => isUuid(id) && functions.some((address) => address === parent),
  },
};
