/** Why a card offers nothing. `gpu types`, `gpu set` and `doctor` all give these reasons. */
import { byHand } from '../../common/fix';
import type { Host } from '../../host/host';
import type { Card } from '../../sysfs/pci';
import type { Obstacle } from '../model';
import type { Evidence } from './driver';
import { hasRefusedFunctions, lacksMmioSpace, withoutSriovSupport } from './sriov';
import { NO_MMIO, STUB } from './vfs';

const PASSTHROUGH_DRIVERS = ['vfio-pci', 'pci-stub', STUB];

/** False where a reason does not apply. A reason blocks unless it says otherwise. */
export type Verdict = false | { readonly cause: string; readonly fix: string; readonly blocks?: boolean };

/** By the name of doctor's check. The first that applies is the reason that other commands give. */
export type Reasons = Readonly<Record<string, (evidence: Evidence) => Verdict>>;

export function obstaclesAmong(reasons: Reasons, evidence: Evidence): Obstacle[] {
  return Object.entries(reasons).flatMap(([check, inspect]) => {
    const verdict = inspect(evidence);
    return verdict ? { check, blocks: true, ...verdict } : [];
  });
}

export function onKernelCommandLine(words: string): string {
  return byHand('cat /proc/cmdline', `add ${words} to the kernel's command line, and reboot`);
}

export function withoutHostDriver({ host, card, gpu }: Evidence): Verdict {
  const { address, driver } = card;
  if (driver === undefined) {
    return {
      cause: 'this GPU has no driver',
      fix: byHand(`lspci -ks ${address}`, "install or load its vendor's host driver, and see dmesg"),
    };
  }
  return (
    (PASSTHROUGH_DRIVERS.includes(driver) || host.pci.vfDriver(address).isVfio) && {
      cause: `this GPU is bound to ${driver}, which gives it to one VM whole, so it offers no types`,
      fix: byHand(
        `lspci -ks ${address}`,
        `undo what gives it to ${driver}, such as driverctl or ${card.model} in ${driver}.ids, and reboot`,
      ),
      // These drivers can be set up to make plain functions.
      blocks: gpu.division?.functions !== 'any',
    }
  );
}

function isGvtCandidate({ driver, hasSriov }: Card): boolean {
  return driver === 'i915' && !hasSriov;
}

function isGvtOff({ sysfs }: Host): boolean {
  return ['N', '0'].includes(sysfs.moduleParameter('i915', 'enable_gvt') ?? '');
}

/** For the GPUs that the kernel's own drivers divide. */
export const KERNEL_REASONS: Reasons = {
  'gpu-driver': withoutHostDriver,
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
  // It does not block, since trying again costs nothing.
  'sriov-mmio': ({ host, card }) =>
    lacksMmioSpace(host, card) && {
      cause: `${NO_MMIO.cause}. Above-4G decoding in the firmware or pci=realloc may help`,
      fix: onKernelCommandLine('pci=realloc'),
      blocks: false,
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
        fix: byHand('dmesg | grep -i gvt', 'see why, as it may take another GPU'),
      }
    );
  },
};
