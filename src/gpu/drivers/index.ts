import type { Host } from '../../host/host';
import type { Card } from '../../sysfs/pci';
import type { GpuDriver } from './driver';
import { MDEV, MDEV_PER_FUNCTION } from './mdev';
import { NVIDIA_UNKNOWN, NVIDIA_VFIO } from './nvidia/vfio';
import { SRIOV } from './sriov';

/** The first that matches a card is its kind. */
const DRIVERS: readonly GpuDriver[] = [NVIDIA_VFIO, MDEV_PER_FUNCTION, MDEV, NVIDIA_UNKNOWN, SRIOV];

/** Undefined for a card that cannot be divided, or whose driver does not offer that. */
export function driverFor(host: Host, card: Card): GpuDriver | undefined {
  return DRIVERS.find((driver) => driver.matches(host, card));
}
