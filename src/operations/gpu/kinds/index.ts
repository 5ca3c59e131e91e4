import type { Card } from '../../../sysfs/pci';
import type { Host } from '../../../host/host';
import type { Gpu, GpuKind } from '../kind';
import { mdevKind } from './mdev';
import { mdevPerFunctionKind } from './mdev-per-function';
import { nvidiaUnknownKind } from './nvidia-unknown';
import { nvidiaVfioKind } from './nvidia-vfio';
import { sriovKind } from './sriov';

/** The first that matches a card is its kind. */
const KINDS: readonly GpuKind[] = [nvidiaVfioKind, mdevPerFunctionKind, mdevKind, nvidiaUnknownKind, sriovKind];

/** Undefined for a card that cannot be divided, or whose driver does not offer that. */
export function asGpu(host: Host, card: Card): Gpu | undefined {
  const kind = KINDS.find((each) => each.matches(host, card));
  return kind && { ...card, kind };
}
