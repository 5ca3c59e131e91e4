/** GPUs whose vGPUs are mediated devices. Those go through the same operations and scripts as any other. */
import { causeOf, Failure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import type { Host } from '../../host/host';
import type { MdevType } from '../../sysfs/sysfs';
import { type GpuKind, type ListedType, type Listing, NO_LISTING } from './driver';

function listed({ id, name, description = '', availableInstances }: MdevType, isPromise: boolean): ListedType {
  const figure = (pattern: RegExp): number | undefined => Number(pattern.exec(description)?.[1]) || undefined;
  return {
    id,
    name,
    mib: figure(/\bframebuffer=(\d+)M\b/),
    maxInstances: figure(/\bmax_instance=(\d+)\b/),
    isOffered: availableInstances > 0,
    available: isPromise ? availableInstances : undefined,
  };
}

function listOn({ sysfs }: Host, [parent]: readonly PciAddress[], isPromise: boolean): Listing {
  try {
    const types = parent === undefined ? [] : sysfs.types(parent).map((type) => listed(type, isPromise));
    return { types, isWhole: types.length > 0 };
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return { ...NO_LISTING, fault: causeOf(error) };
  }
}

/** Intel's GVT-g, and NVIDIA up to Turing: the GPU itself is the parent. */
export const MDEV: GpuKind = {
  interface: 'mdev',
  functions: 'none',
  vgpus: 'mdev',
  // A T4 has SR-IOV too, and does not use it. A GPU that does use it may register itself with no types.
  matches: ({ sysfs }, { address, totalFunctions }) =>
    totalFunctions === 0 ? sysfs.hasParent(address) : sysfs.typeIds(address).length > 0,
  read: (_, { address }) => ({ ready: [address], running: [] }),
  list: (host, parents) => listOn(host, parents, true),
};

/** NVIDIA's Ampere on older kernels: each function is the parent of one device. */
export const MDEV_PER_FUNCTION: GpuKind = {
  interface: 'mdev-per-function',
  functions: 'all',
  vgpus: 'mdev',
  matches: ({ sysfs }, { functions }) => functions.some((address) => sysfs.hasParent(address)),
  read: ({ sysfs }, { functions }) => ({ ready: functions.filter((address) => sysfs.hasParent(address)), running: [] }),
  // Every vacant function reports an instance until the memory is used up, which promises nothing of a second.
  list: (host, parents) => listOn(host, parents, false),
};
