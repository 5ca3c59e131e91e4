/** Why a card offers nothing. `gpu types`, `gpu set` and `doctor` all give these reasons. */
import { unique } from '../common/group';
import { counted } from '../common/text';
import type { Host } from '../host/host';
import { type Card, isMadeBy } from '../sysfs/pci';
import { NVIDIA, STUB } from './drivers/nvidia/sriov-manage';
import { hasRefusedFunctions, withoutSriovSupport } from './drivers/sriov';
import { type Gpu, hasNoVfsEnabled, hasTypes, type Obstacle } from './model';
import { isUnknown } from './unknown';

export const NVIDIA_MODULE = 'nvidia_vgpu_vfio';
const PASSTHROUGH_DRIVERS = ['vfio-pci', 'pci-stub', STUB];
/** The RTX A6000 and A5000 come set up for displays. */
const DISPLAY_MODE_MODELS = ['10de:2230', '10de:2231'];

export interface Evidence {
  readonly host: Host;
  readonly card: Card;
  readonly gpu: Gpu;
  /** Why the list of types could not be read. */
  readonly listFault: string | undefined;
  readonly toolHasNoTypes: boolean;
}

/** False where the row does not apply. A reason blocks unless it says otherwise. */
type Verdict = false | { readonly cause: string; readonly fix: string; readonly blocks?: boolean };

export function onKernelCommandLine(words: string): string {
  return `sudoedit /etc/default/grub  # add ${words} to the kernel's command line, update GRUB and reboot`;
}

function wrongDriver({ host, card, gpu }: Evidence): Verdict {
  const { address, driver } = card;
  const isNvidia = isMadeBy(card, 'nvidia');
  if (isNvidia && [STUB, undefined].includes(driver) && host.tools.runsOf('sriov-manage').length > 0) {
    return {
      cause: `sriov-manage is at work, and has this GPU on ${driver ?? 'no driver'} meanwhile`,
      fix: 'pgrep -a sriov-manage  # let it finish',
    };
  }
  const bind = `echo ${address} > /sys/bus/pci/drivers/${NVIDIA}/bind`;
  if (isNvidia && driver === STUB) {
    return {
      cause: `this GPU is on ${STUB}, where a run of sriov-manage that broke off has left it, and needs a rebind`,
      fix: `echo ${address} > /sys/bus/pci/drivers/${STUB}/unbind && ${bind}  # \`mdevctl gpu set\` and \`gpu start\` do that too`,
    };
  }
  if (driver === undefined) {
    const isLoaded = isNvidia && host.pci.hasDriver(NVIDIA);
    return {
      cause: 'this GPU has no driver',
      fix: isLoaded ? bind : `lspci -ks ${address}  # install its vendor's host driver, and see dmesg`,
    };
  }
  if (PASSTHROUGH_DRIVERS.includes(driver)) {
    return {
      cause: `this GPU is bound to ${driver}, which gives it to one VM whole, so it offers no types`,
      fix: `driverctl unset-override ${address}  # or take ${card.model} out of ${driver}.ids, and reboot`,
      // These drivers can be set up to make plain functions.
      blocks: gpu.division?.functions !== 'any',
    };
  }
  return (
    isNvidia &&
    driver !== NVIDIA && {
      cause: `this GPU is bound to ${driver}, which offers no types, and not to NVIDIA's vGPU host driver`,
      fix: onKernelCommandLine(`module_blacklist=${driver}`),
    }
  );
}

/** The functions that NVIDIA's driver should have, and does not. */
export function strayFunctions(gpu: Gpu): Verdict {
  const strays =
    hasTypes(gpu) && gpu.kernelDriver === NVIDIA ? gpu.vfs.bindings.filter(({ driver }) => driver !== NVIDIA) : [];
  const drivers = unique(strays.map(({ driver }) => driver ?? 'no driver')).join(' and ');
  const each = `echo > /sys/bus/pci/devices/$f/driver_override; [ ! -e /sys/bus/pci/devices/$f/driver ] || echo $f > /sys/bus/pci/devices/$f/driver/unbind; echo $f > /sys/bus/pci/drivers/${NVIDIA}/bind`;
  return (
    strays.length > 0 && {
      cause: `${counted(strays.length, 'function')} of this GPU ${strays.length === 1 ? 'is' : 'are'} on ${drivers}, and not on ${NVIDIA}: a passthrough setup, or libvirt's managed='yes', has taken ${strays.length === 1 ? 'it' : 'them'}`,
      fix: `for f in ${strays.map(({ address }) => address).join(' ')}; do ${each}; done  # once no VM has them. Give libvirt managed='no'`,
    }
  );
}

function isInDisplayMode({ model, totalFunctions }: Card): boolean {
  return DISPLAY_MODE_MODELS.includes(model) && totalFunctions === 0;
}

/** Whether NVIDIA's driver has the GPU, and nothing else accounts for its lack of types. */
function awaitsDaemons({ card, gpu, listFault }: Evidence): boolean {
  const hasLostItsFunctions = gpu.ready.length === 0 && strayFunctions(gpu) !== false;
  return card.driver === NVIDIA && !isInDisplayMode(card) && !hasLostItsFunctions && listFault === undefined;
}

function daemonsFault(evidence: Evidence): Verdict {
  const { host, gpu, toolHasNoTypes } = evidence;
  if (!awaitsDaemons(evidence) || !host.sysfs.isLoaded(NVIDIA_MODULE)) return false;
  const blocks = !hasNoVfsEnabled(gpu);
  if (!host.tools.isDaemonRunning('nvidia-vgpu-mgr') && (gpu.catalogue.length === 0 || blocks)) {
    return {
      cause:
        "NVIDIA's modules are loaded, but nvidia-vgpu-mgr does not run. It and nvidia-vgpud give the GPU its types",
      fix: 'systemctl enable --now nvidia-vgpud nvidia-vgpu-mgr',
      blocks,
    };
  }
  return (
    (blocks || toolHasNoTypes) && {
      cause: 'nvidia-vgpud has given this GPU no types: it has not run, or has failed',
      fix: 'systemctl restart nvidia-vgpud  # `journalctl -b -u nvidia-vgpud` says if it does not support this GPU',
      blocks,
    }
  );
}

function isGvtCandidate({ driver, hasSriov }: Card): boolean {
  return driver === 'i915' && !hasSriov;
}

function isGvtOff({ sysfs }: Host): boolean {
  return ['N', '0'].includes(sysfs.moduleParameter('i915', 'enable_gvt') ?? '');
}

/** By the name of doctor's check. The first that applies is the reason that other commands give. */
const REASONS: Readonly<Record<string, (evidence: Evidence) => Verdict>> = {
  'gpu-driver': wrongDriver,
  'function-driver': ({ gpu }) => gpu.ready.length === 0 && gpu.vfs.awaited === 0 && strayFunctions(gpu),
  'display-mode': ({ card }) =>
    isInDisplayMode(card) && {
      cause: 'this GPU has no SR-IOV, as it is in display mode',
      fix: "displaymodeselector --gpumode  # NVIDIA's tool. Choose physical_display_disabled, which turns its ports off, and reboot",
    },
  'types-unreadable': ({ listFault }) =>
    listFault !== undefined && {
      cause: `its list of types cannot be read (${listFault})`,
      fix: 'dmesg | grep -i -e nvrm -e vgpu',
      blocks: false,
    },
  'nvidia-vgpu-module': (evidence) =>
    awaitsDaemons(evidence) &&
    !evidence.host.sysfs.isLoaded(NVIDIA_MODULE) && {
      cause: `NVIDIA's driver is loaded without ${NVIDIA_MODULE}, which only its vGPU host driver has. With that, nvidia-vgpud gives the GPU its types`,
      fix: `modprobe ${NVIDIA_MODULE}  # if there is no such module, install the vGPU host driver`,
      blocks: !hasNoVfsEnabled(evidence.gpu),
    },
  'nvidia-daemons': daemonsFault,
  'max-vfs-unset': ({ card: { driver = '', hasSriov, totalFunctions } }) =>
    ['i915', 'xe'].includes(driver) &&
    hasSriov &&
    totalFunctions === 0 && {
      cause: `this GPU has SR-IOV, but ${driver} allows it no functions, as the module's max_vfs is not set`,
      fix: onKernelCommandLine(`${driver === 'i915' ? 'i915.enable_guc=3 ' : ''}${driver}.max_vfs=7`),
    },
  'sriov-unsupported': ({ host, card, gpu }) => {
    if (gpu.division?.functions !== 'any') return false;
    const blocks = hasRefusedFunctions(host, card);
    const isStock = card.driver === 'i915' && host.sysfs.hasModuleParameter('i915', 'max_vfs') === false;
    return (blocks || isStock) && { ...withoutSriovSupport(card), blocks };
  },
  'gvt-off': ({ card, host }) =>
    isGvtCandidate(card) &&
    isGvtOff(host) && {
      cause: 'i915.enable_gvt is off, so this GPU offers no types',
      fix: onKernelCommandLine('i915.enable_gvt=1'),
    },
  'gvt-unavailable': ({ card, host }) => {
    if (!isGvtCandidate(card)) return false;
    if (!host.sysfs.isLoaded('kvmgt')) {
      return { cause: 'kvmgt is not loaded, so this GPU offers no types', fix: 'modprobe kvmgt' };
    }
    return (
      !isGvtOff(host) && {
        cause: 'kvmgt is loaded, but has not registered this GPU, whose generation may lack GVT-g',
        fix: 'dmesg | grep -i gvt',
      }
    );
  },
};

export const OBSTACLE_CHECKS = Object.keys(REASONS);

/** Under MIG, a GPU without a free instance lists nothing, and nothing is wrong with it. */
function offersNothing({ card, gpu, toolHasNoTypes, listFault }: Evidence): boolean {
  if (!gpu.division) return isMadeBy(card, 'nvidia') || isMadeBy(card, 'intel') || isMadeBy(card, 'amd');
  if (gpu.ready.length === 0) return true;
  if (!gpu.features.hasModes || gpu.offers.length > 0) return false;
  if (listFault !== undefined) return true;
  const isMig = isUnknown(gpu.mode) ? gpu.file?.settings?.mig : gpu.mode === 'mig';
  return !gpu.vgpus.some(({ running }) => running) && (toolHasNoTypes || !isMig);
}

export function findObstacles(evidence: Evidence): Obstacle[] {
  if (!offersNothing(evidence)) return [];
  return Object.entries(REASONS).flatMap(([check, inspect]) => {
    const verdict = inspect(evidence);
    return verdict ? { check, blocks: true, ...verdict } : [];
  });
}
