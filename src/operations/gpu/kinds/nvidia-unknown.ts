/** An NVIDIA GPU with SR-IOV, whose interface shows only once its functions are enabled and ready. */
import { Failure } from '../../../common/errors';
import type { Vgpu } from '../../../common/vgpu';
import { isMadeBy } from '../../../sysfs/pci';
import type { Host } from '../../../host/host';
import type { GpuKind } from '../kind';
import { NVIDIA_FUNCTIONS, nvidiaTuner } from '../nvidia-tools';

function notReady(_: Host, { id }: Vgpu): Promise<never> {
  return Promise.reject(new Failure(`the driver is not ready for ${id}`, '`mdevctl doctor` looks for why.'));
}

export const nvidiaUnknownKind: GpuKind = {
  interface: null,
  matches: (_, card) => isMadeBy(card, 'nvidia') && card.totalFunctions > 0,
  functions: NVIDIA_FUNCTIONS,
  tuner: nvidiaTuner,
  carver: {
    oneSize: true,
    places: () => [],
    offers: () => [],
    newId: (place) => place,
    canMake: () => true,
    start: notReady,
    stop: notReady,
    writeParams: notReady,
  },
};
