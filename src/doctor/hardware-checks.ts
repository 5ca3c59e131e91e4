/** Why a GPU, or the whole host, offers no types. */
import { someOf } from '../common/text';
import { NVIDIA_MODULE, NVIDIA_REASONS, strayFunctions } from '../gpu/drivers/nvidia/obstacles';
import { KERNEL_REASONS, onKernelCommandLine } from '../gpu/drivers/obstacles';
import { hasNoVfsEnabled, type ObservedGpu } from '../gpu/model';
import type { Host } from '../host/host';
import { isMadeBy } from '../sysfs/pci';
import type { Check, Finding } from './check';

const MDEV_DRIVERS = ['kvmgt', NVIDIA_MODULE, 'vfio_ap', 'vfio_ccw'];

/** False for nothing to report. */
type Verdict = readonly [cause: string, fix: string] | false;

function eachCard(inspect: (gpu: ObservedGpu) => Omit<Finding, 'subject'> | false | undefined): Check['find'] {
  return ({ cards }) =>
    cards.flatMap((gpu) => {
      const found = inspect(gpu);
      return found ? { subject: gpu.address, cause: found.cause, fix: found.fix } : [];
    });
}

/** Whether it is by a vendor that makes vGPUs. */
function isBy({ model }: ObservedGpu, ...vendors: Parameters<typeof isMadeBy>[1][]): boolean {
  return vendors.some((vendor) => isMadeBy({ model: model ?? '' }, vendor));
}

const GPU_CHECKS: readonly Check[] = [
  ...Object.keys({ ...NVIDIA_REASONS, ...KERNEL_REASONS }).map((id): Check => ({
    id,
    severity: 'warning',
    // One function on the wrong driver is worth telling though the others still offer types.
    find: eachCard((gpu) =>
      id === 'function-driver' ? strayFunctions(gpu) : gpu.obstacles.find(({ check }) => check === id),
    ),
  })),
  {
    id: 'iommu-off',
    severity: 'warning',
    find({ cards, host: { sysfs, pci } }) {
      const needsIt = (gpu: ObservedGpu): boolean =>
        gpu.division ? gpu.division.functions !== 'none' : isBy(gpu, 'nvidia', 'intel', 'amd');
      const needy = cards.filter(needsIt).map(({ address }) => address);
      if (needy.length === 0 || sysfs.hasIommu() || needy.some((address) => pci.has(address, 'iommu_group'))) return [];
      const fix = onKernelCommandLine('intel_iommu=on');
      return [
        { subject: someOf(needy), cause: 'the IOMMU is off. VT-d or AMD-Vi must be on in the firmware too', fix },
      ];
    },
  },
  {
    id: 'sriov-disabled',
    severity: 'warning',
    find: eachCard(
      (gpu) =>
        hasNoVfsEnabled(gpu) &&
        !gpu.file &&
        !gpu.obstacles.some(({ check }) => check === 'gpu-driver' || check === 'sriov-unsupported') && {
          cause: `none of this GPU's ${gpu.vfs.total} functions is enabled, so it has no vGPUs`,
          fix: `mdevctl gpu set -p ${gpu.address}`,
        },
    ),
  },
  {
    id: 'nvidia-vendor-vfio',
    severity: 'warning',
    find: eachCard(
      ({ address, division, file, vgpus, obstacles }) =>
        division?.vgpus === 'typed-function' &&
        !file &&
        vgpus.length + obstacles.length === 0 && {
          cause: "this GPU's vGPUs are not mediated devices, so `mdevctl types` does not list it, and it has none yet",
          fix: `mdevctl gpu types -p ${address} && mdevctl gpu set -p ${address} TYPE=COUNT`,
        },
    ),
  },
];

/** For a host that has no parent, and no GPU that accounts for that. */
function withoutHardware(inspect: (host: Host) => Verdict): Check['find'] {
  return ({ parents, cards, host }) => {
    const isExplained = parents.length > 0 || cards.some((gpu) => gpu.division ?? isBy(gpu, 'nvidia', 'intel'));
    const found = !isExplained && inspect(host);
    return found ? [{ subject: 'kernel', cause: found[0], fix: found[1] }] : [];
  };
}

const LOAD_A_DRIVER = `modprobe DRIVER  # such as ${MDEV_DRIVERS.join(', ')}`;

export const HARDWARE_CHECKS: readonly Check[] = [
  ...GPU_CHECKS,
  {
    id: 'mdev-not-loaded',
    severity: 'warning',
    find: withoutHardware(
      ({ sysfs }) =>
        !sysfs.isLoaded('mdev') && ['there are no parents, and the mdev module is not loaded', LOAD_A_DRIVER],
    ),
  },
  {
    id: 'no-parents',
    severity: 'warning',
    find: withoutHardware(({ sysfs }) => {
      const loaded = MDEV_DRIVERS.filter((module) => sysfs.isLoaded(module));
      if (!sysfs.isLoaded('mdev')) return false;
      if (loaded.length > 0) {
        return [`there are no parents: ${loaded.join(' and ')} found no hardware to register`, 'dmesg'];
      }
      return ['there are no parents: the mdev module is loaded, but no driver has registered with it', LOAD_A_DRIVER];
    }),
  },
];
