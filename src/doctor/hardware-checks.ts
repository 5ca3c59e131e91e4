/** Why a GPU, or the whole host, offers no types. Each looks at the driver and the modules before it advises. */
import { someOf } from '../common/text';
import { isPresent } from '../operations/gpu/lookup';
import type { Host } from '../host/host';
import { type Card, isMadeBy } from '../sysfs/pci';
import type { Check } from './check';

const NVIDIA_MODULE = 'nvidia_vgpu_vfio';
const NVIDIA_DAEMONS = 'nvidia-vgpud nvidia-vgpu-mgr';
const MDEV_DRIVERS = ['kvmgt', NVIDIA_MODULE, 'vfio_ap', 'vfio_ccw'];
const PASSTHROUGH_DRIVERS = ['vfio-pci', 'pci-stub'];

/** False for nothing to report. */
type Verdict = readonly [cause: string, fix: string] | false;

function onKernelCommandLine(words: string): string {
  return `sudoedit /etc/default/grub  # add ${words} to the kernel's command line, update GRUB and reboot`;
}

function eachIdleCard(inspect: (card: Card, host: Host) => Verdict): Check['find'] {
  return ({ idleCards, host }) =>
    idleCards.flatMap((card) => {
      const found = inspect(card, host);
      return found ? { subject: card.address, cause: found[0], fix: found[1] } : [];
    });
}

function wrongDriver(card: Card): Verdict {
  const { address, driver } = card;
  if (driver === undefined) {
    return ['this GPU has no driver', `lspci -ks ${address}  # install its vendor's host driver, and see dmesg`];
  }
  if (PASSTHROUGH_DRIVERS.includes(driver)) {
    const fix = `driverctl unset-override ${address}  # or take ${card.model} out of ${driver}.ids, and reboot`;
    return [`this GPU is bound to ${driver}, which gives it to one VM whole, so it offers no types`, fix];
  }
  if (!isMadeBy(card, 'nvidia') || driver === 'nvidia') return false;
  return [
    `this GPU is bound to ${driver}, which offers no types, and not to NVIDIA's vGPU host driver`,
    onKernelCommandLine(`module_blacklist=${driver}`),
  ];
}

function isGvtCandidate({ driver, totalFunctions }: Card): boolean {
  return driver === 'i915' && totalFunctions === 0;
}

function isGvtOff({ sysfs }: Host): boolean {
  return ['N', '0'].includes(sysfs.moduleParameter('i915', 'enable_gvt') ?? '');
}

function isDormant({ totalFunctions, functions }: Card): boolean {
  return totalFunctions > 0 && functions.length === 0;
}

const GPU_CHECKS: readonly Check[] = [
  { id: 'gpu-driver', severity: 'warning', find: eachIdleCard(wrongDriver) },
  {
    id: 'nvidia-vgpu-module',
    severity: 'warning',
    find: eachIdleCard(
      ({ driver }, { sysfs }) =>
        driver === 'nvidia' &&
        !sysfs.isLoaded(NVIDIA_MODULE) && [
          `NVIDIA's driver is loaded without ${NVIDIA_MODULE}, which only its vGPU host driver has`,
          `modprobe ${NVIDIA_MODULE}  # if there is no such module, install the vGPU host driver`,
        ],
    ),
  },
  {
    id: 'nvidia-daemons',
    severity: 'warning',
    find: eachIdleCard((card, { sysfs, tools }) => {
      if (card.driver !== 'nvidia' || !sysfs.isLoaded(NVIDIA_MODULE)) return false;
      if (!tools.isDaemonRunning('nvidia-vgpu-mgr')) {
        return [
          "NVIDIA's modules are loaded, but nvidia-vgpu-mgr does not run. It and nvidia-vgpud give the GPU its types",
          `systemctl enable --now ${NVIDIA_DAEMONS}`,
        ];
      }
      return (
        !isDormant(card) && [
          'nvidia-vgpu-mgr runs, but nvidia-vgpud has given this GPU no types. It may not support vGPUs',
          'journalctl -b -u nvidia-vgpud -u nvidia-vgpu-mgr',
        ]
      );
    }),
  },
  {
    id: 'gvt-off',
    severity: 'warning',
    find: eachIdleCard(
      (card, host) =>
        isGvtCandidate(card) &&
        isGvtOff(host) && [
          'i915.enable_gvt is off, so this GPU offers no types',
          onKernelCommandLine('i915.enable_gvt=1'),
        ],
    ),
  },
  {
    id: 'gvt-unavailable',
    severity: 'warning',
    find: eachIdleCard((card, host) => {
      if (!isGvtCandidate(card)) return false;
      if (!host.sysfs.isLoaded('kvmgt')) return ['kvmgt is not loaded, so this GPU offers no types', 'modprobe kvmgt'];
      return (
        !isGvtOff(host) && [
          'kvmgt is loaded, but has not registered this GPU, whose generation may lack GVT-g',
          'dmesg | grep -i gvt',
        ]
      );
    }),
  },
  {
    id: 'iommu-off',
    severity: 'warning',
    find({ idleCards, gpus, host: { sysfs, pci } }) {
      const needy = [...idleCards, ...gpus.flatMap(({ gpu }) => (gpu?.kind.functions ? gpu : []))].map(
        ({ address }) => address,
      );
      if (needy.length === 0 || sysfs.hasIommu() || needy.some((address) => pci.has(address, 'iommu_group'))) return [];
      const fix = onKernelCommandLine('intel_iommu=on');
      return [
        {
          subject: someOf([...new Set(needy)]),
          cause: 'the IOMMU is off. VT-d or AMD-Vi must be on in the firmware too',
          fix,
        },
      ];
    },
  },
  {
    id: 'sriov-disabled',
    severity: 'warning',
    find: (survey) =>
      eachIdleCard(
        (card) =>
          isDormant(card) &&
          !wrongDriver(card) &&
          !survey.gpus.some(({ address, file }) => address === card.address && file) && [
            `none of this GPU's ${card.totalFunctions} functions is enabled, so it has no vGPUs`,
            `mdevctl gpu set -p ${card.address}`,
          ],
      )(survey),
  },
  {
    id: 'nvidia-vendor-vfio',
    severity: 'warning',
    find: ({ gpus, parents, host }) =>
      gpus.flatMap(({ address, gpu, file, members }) => {
        const places = gpu?.kind.carver?.places(host, gpu) ?? [];
        if (file || members.length > 0 || places.length === 0 || places.some((place) => parents.includes(place))) {
          return [];
        }
        const cause =
          "this GPU's vGPUs are not mediated devices, so `mdevctl types` does not list it, and it has none yet";
        return {
          subject: address,
          cause,
          fix: `mdevctl gpu types -p ${address} && mdevctl gpu set -p ${address} TYPE=COUNT`,
        };
      }),
  },
];

/** For a host that has no parent, and no GPU that accounts for that. */
function withoutHardware(inspect: (host: Host) => Verdict): Check['find'] {
  return ({ parents, gpus, idleCards, host }) => {
    const isExplained = parents.length > 0 || gpus.some(isPresent) || idleCards.some((card) => !isMadeBy(card, 'amd'));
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
