/** Why one of NVIDIA's cards offers nothing. */
import { byHand, remarked } from '../../../common/fix';
import { unique } from '../../../common/group';
import { counted, shellWord } from '../../../common/text';
import type { Host } from '../../../host/host';
import type { Card } from '../../../sysfs/pci';
import { underRoot } from '../../../system/files';
import { type Gpu, hasNoVfsEnabled, hasTypes } from '../../model';
import { isUnknown } from '../../unknown';
import type { Evidence } from '../driver';
import { onKernelCommandLine, type Reasons, type Verdict, withoutHostDriver } from '../obstacles';
import { STUB } from '../vfs';
import { NVIDIA } from './sriov-manage';

export const NVIDIA_MODULE = 'nvidia_vgpu_vfio';
/** The RTX A5000, A5500, A6000, 5000 Ada and 6000 Ada come in display mode. An A40, L40, L40S or L20 can be put into it. */
const DISPLAY_MODE_MODELS = ['2231', '2233', '2230', '26b2', '26b1', '2235', '26b5', '26b9', '26ba'].map(
  (id) => `10de:${id}`,
);

export const SRIOV_MANAGE_DONE = remarked('while pgrep -x sriov-manage >/dev/null; do sleep 1; done', 'never end it');
export const SEE_DRIVER_LOG = 'dmesg | grep -i -e nvrm -e vgpu';

function pciBus({ root }: Host): string {
  return shellWord(underRoot(root, 'sys/bus/pci'));
}

function notOnNvidia(evidence: Evidence): Verdict {
  const {
    host,
    card: { address, driver },
  } = evidence;
  if ([STUB, undefined].includes(driver) && host.tools.runsOf('sriov-manage').length > 0) {
    return {
      cause: `sriov-manage is at work, and has this GPU on ${driver ?? 'no driver'} meanwhile`,
      fix: SRIOV_MANAGE_DONE,
    };
  }
  const bind = `echo ${address} > ${pciBus(host)}/drivers/${NVIDIA}/bind`;
  if (driver === STUB) {
    return {
      cause: `this GPU is on ${STUB}, where a run of sriov-manage that broke off has left it, and needs a rebind`,
      fix: remarked(
        `echo ${address} > ${pciBus(host)}/drivers/${STUB}/unbind && ${bind}`,
        '`mdevctl gpu set` and `gpu start` do that too',
      ),
    };
  }
  if (driver === undefined && host.pci.hasDriver(NVIDIA)) return { cause: 'this GPU has no driver', fix: bind };
  return (
    withoutHostDriver(evidence) ||
    (driver !== NVIDIA && {
      cause: `this GPU is bound to ${driver}, which offers no types, and not to NVIDIA's vGPU host driver`,
      fix: onKernelCommandLine(`module_blacklist=${driver}`),
    })
  );
}

/** The functions that NVIDIA's driver should have, and does not. */
export function strayFunctions(host: Host, gpu: Gpu): Verdict {
  const strays =
    hasTypes(gpu) && gpu.kernelDriver === NVIDIA ? gpu.vfs.bindings.filter(({ driver }) => driver !== NVIDIA) : [];
  const drivers = unique(strays.map(({ driver }) => driver ?? 'no driver')).join(' and ');
  const device = `${pciBus(host)}/devices/$f`;
  const each = `echo > ${device}/driver_override; [ ! -e ${device}/driver ] || echo $f > ${device}/driver/unbind; echo $f > ${pciBus(host)}/drivers/${NVIDIA}/bind`;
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
function awaitsDaemons({ host, card, gpu, listFault }: Evidence): boolean {
  const hasLostItsFunctions = gpu.ready.length === 0 && strayFunctions(host, gpu) !== false;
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

export const NVIDIA_REASONS: Reasons = {
  'gpu-driver': notOnNvidia,
  'function-driver': ({ host, gpu }) => gpu.ready.length === 0 && gpu.vfs.awaited === 0 && strayFunctions(host, gpu),
  'display-mode': ({ card }) =>
    isInDisplayMode(card) && {
      cause: 'this GPU has no SR-IOV, as it is in display mode',
      fix: byHand(
        'displaymodeselector --gpumode',
        "in this tool of NVIDIA's choose physical_display_disabled, which turns the GPU's ports off, and reboot",
      ),
    },
  'types-unreadable': ({ listFault }) =>
    listFault !== undefined && {
      cause: `its list of types cannot be read (${listFault})`,
      fix: byHand(SEE_DRIVER_LOG, 'see why the driver fails the read'),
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
};

/** Under MIG, a GPU without a free instance lists nothing, and nothing is wrong with it. */
export function offersNothing({ gpu, toolHasNoTypes, listFault }: Evidence): boolean {
  if (gpu.ready.length === 0) return true;
  if (gpu.offers.length > 0) return false;
  if (listFault !== undefined) return true;
  const isMig = isUnknown(gpu.mode) ? gpu.file?.settings?.mig : gpu.mode === 'mig';
  return !gpu.vgpus.some(({ running }) => running) && (toolHasNoTypes || !isMig);
}
