/** What could not be checked. It is a finding, so that "All is well" means that everything was. */
import { oneLine, shellWord } from '../common/text';
import type { ObservedGpu } from '../gpu/model';
import { isUnknown } from '../gpu/unknown';
import { AS_ROOT } from './advice';
import type { Check } from './check';

/** Why the vendor's tool has not told all that the checks go by. A GPU on another driver has a finding for that. */
function whyUnknown({ division, features, obstacles, mode, instances, profiles }: ObservedGpu): string | undefined {
  if (!division || features.tool === null || obstacles.some(({ check }) => check === 'gpu-driver')) return undefined;
  return [mode, ...(mode === 'mig' ? [instances, profiles] : [])].find(isUnknown)?.unknown;
}

export const UNCHECKED_CHECKS: readonly Check[] = [
  {
    id: 'gpu-unchecked',
    severity: 'warning',
    find: ({ gpus, host }) =>
      gpus.flatMap((gpu) => {
        const why = whyUnknown(gpu);
        if (why === undefined) return [];
        return {
          subject: gpu.address,
          cause: `could not check its ${isUnknown(gpu.mode) ? 'mode and its room' : 'MIG instances'}: ${why}`,
          fix: host.machine.isRoot() ? 'dmesg | grep -i -e nvrm -e vgpu' : AS_ROOT,
        };
      }),
  },
  {
    id: 'vms-unchecked',
    severity: 'warning',
    find: ({ host }) =>
      host.vms.unread().map(({ path, reason, isDenied }) => ({
        subject: oneLine(path),
        cause: `could not check the devices that it names: ${reason}`,
        fix: isDenied ? AS_ROOT : `sudoedit ${shellWord(path)}`,
      })),
  },
];
