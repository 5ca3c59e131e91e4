/** Why a GPU, or the whole host, offers no types. */
import { byHand, remarked } from '../common/fix';
import { someOf } from '../common/text';
import { NVIDIA_MODULE, NVIDIA_REASONS, strayFunctions } from '../gpu/drivers/nvidia/obstacles';
import { KERNEL_REASONS, onKernelCommandLine } from '../gpu/drivers/obstacles';
import { hasNoVfsEnabled, type ObservedGpu } from '../gpu/model';
import type { Host } from '../host/host';
import { isMadeBy } from '../sysfs/pci';
import type { Check, Finding } from './check';
import { topic } from './topics';

const MDEV_DRIVERS = ['kvmgt', NVIDIA_MODULE, 'vfio_ap', 'vfio_ccw'];

/** False for nothing to report. */
type Verdict = readonly [cause: string, fix: string] | false;

function eachCard(
  inspect: (gpu: ObservedGpu, host: Host) => Omit<Finding, 'subject'> | false | undefined,
): Check['find'] {
  return ({ cards, host }) =>
    cards.flatMap((gpu) => {
      const found = inspect(gpu, host);
      return found ? { subject: gpu.address, ...found } : [];
    });
}

/** Whether it is by a vendor that makes vGPUs. */
function isBy({ model }: ObservedGpu, ...vendors: Parameters<typeof isMadeBy>[1][]): boolean {
  return vendors.some((vendor) => isMadeBy({ model: model ?? '' }, vendor));
}

/** One function on the wrong driver is worth telling though the others still offer types. */
function ofStrayFunctions(gpu: ObservedGpu, host: Host): Omit<Finding, 'subject'> | false {
  const found = strayFunctions(host, gpu);
  const strays = gpu.vfs.bindings.filter(({ driver }) => driver !== gpu.kernelDriver).map(({ address }) => address);
  const own = gpu.vgpus.filter(({ parent }) => strays.some((each) => each === parent)).map(({ id }) => id);
  const blocks = gpu.ready.length === 0 ? [topic.driver(gpu.address)] : [...strays, ...own].map(topic.definition);
  return found && { cause: found.cause, fix: found.fix, blocks };
}

function ofObstacle({ address, obstacles }: ObservedGpu, id: string): Omit<Finding, 'subject'> | undefined {
  const obstacle = obstacles.find(({ check }) => check === id);
  return obstacle && { cause: obstacle.cause, fix: obstacle.fix, blocks: [topic.driver(address)] };
}

const GPU_CHECKS: readonly Check[] = [
  ...Object.keys({ ...NVIDIA_REASONS, ...KERNEL_REASONS }).map((id): Check => ({
    id,
    severity: 'warning',
    find: eachCard(id === 'function-driver' ? ofStrayFunctions : (gpu) => ofObstacle(gpu, id)),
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
        {
          subject: someOf(needy),
          cause: 'the IOMMU is off. VT-d or AMD-Vi must be on in the firmware too',
          fix,
          blocks: needy.map(topic.driver),
        },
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
        !gpu.isStopped &&
        !gpu.obstacles.some(({ check }) => check === 'gpu-driver' || check === 'sriov-unsupported') && {
          cause: `none of this GPU's ${gpu.vfs.total} functions is enabled, so it has no vGPUs`,
          fix: `mdevctl gpu set -p ${gpu.address}`,
          needs: [topic.driver(gpu.address)],
        },
    ),
  },
  {
    id: 'nvidia-vendor-vfio',
    severity: 'warning',
    find: eachCard(
      ({ address, division, file, vgpus, obstacles, isStopped }) =>
        division?.vgpus === 'typed-function' &&
        !file &&
        !isStopped &&
        vgpus.length + obstacles.length === 0 && {
          cause: "this GPU's vGPUs are not mediated devices, so `mdevctl types` does not list it, and it has none yet",
          fix: remarked(
            `mdevctl gpu set -p ${address}`,
            `a pool; \`mdevctl gpu types -p ${address}\` lists the types to add`,
          ),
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

const LOAD_A_DRIVER = byHand('lspci -k', `load the driver of your hardware, such as ${MDEV_DRIVERS.join(', ')}`);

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
        return [
          `there are no parents: ${loaded.join(' and ')} found no hardware to register`,
          byHand('dmesg', 'see why'),
        ];
      }
      return ['there are no parents: the mdev module is loaded, but no driver has registered with it', LOAD_A_DRIVER];
    }),
  },
];
