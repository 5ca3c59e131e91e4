/** What is assumed of NVIDIA's driver alone. */
import { quote } from '../../../common/text';
import { PARAMS_ATTRIBUTE } from '../../../common/vgpu';
import { type DriverAssumption, notTried, ok, wrong } from '../assumption';
import { writeVgpuAttribute } from '../attributes';
import { isBeforeAmpere } from './vfio';

/** Each replaces the one before it. They take effect only when a VM starts. */
const TRIAL_PARAMS = ['frame_rate_limiter=0,disable_vnc=1', 'disable_vnc=1', ''];

export const NVIDIA_ASSUMPTIONS: readonly DriverAssumption[] = [
  {
    name: 'generation',
    tryOnGpu({ card, gpu: { division, ready } }) {
      if (ready.length === 0) return notTried('it is not ready for vGPUs');
      const where = (isOnPf: boolean): string => (isOnPf ? 'on the GPU itself' : 'on functions');
      const [expected, seen] = [where(isBeforeAmpere(card)), where(division?.functions === 'none')];
      return expected === seen
        ? ok(`a ${card.model} has its vGPUs ${seen}`)
        : wrong(`a ${card.model} to have its vGPUs ${expected}`, `they are ${seen}`);
    },
  },
  {
    name: 'params',
    async tryOnVgpu({ host }, vgpu) {
      for (const params of TRIAL_PARAMS) {
        await writeVgpuAttribute(host, vgpu, PARAMS_ATTRIBUTE, params);
        const shown = host.sysfs.attribute(vgpu.id, PARAMS_ATTRIBUTE);
        if (shown === params) continue;
        const seen = shown === undefined ? 'it cannot be read' : `it reads ${quote(shown)}`;
        return wrong(`vgpu_params to read ${quote(params)}`, seen);
      }
      return ok('vgpu_params was set, replaced and emptied, and read back each time');
    },
  },
  { name: 'busy-passes', whyNotTried: 'it needs a VM that exits' },
  { name: 'late-placement', whyNotTried: 'it needs VMs that start' },
];
