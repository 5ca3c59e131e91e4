/** Intel's GVT-g, and NVIDIA up to Turing: the GPU itself is the parent of mediated devices. */
import { isUuid } from '../../../common/names';
import type { GpuKind } from '../kind';
import { MEDIATED_VGPUS } from '../mediated';
import { nvidiaTuner } from '../nvidia-tools';

export const mdevKind: GpuKind = {
  interface: 'mdev',
  // A T4 has SR-IOV too, and does not use it. A GPU that does use it may register itself with no types.
  matches: ({ sysfs }, { address, totalFunctions }) =>
    totalFunctions === 0 ? sysfs.hasParent(address) : sysfs.typeIds(address).length > 0,
  tuner: nvidiaTuner,
  carver: {
    ...MEDIATED_VGPUS,
    oneSize: false,
    places: (_, { address }) => [address],
    offers: ({ sysfs }, { address }) =>
      sysfs
        .types(address)
        .map(({ id, name, availableInstances }) => ({ id, name, most: availableInstances, exact: true })),
    canMake: ({ address }, { id, parent }) => isUuid(id) && parent === address,
  },
};
