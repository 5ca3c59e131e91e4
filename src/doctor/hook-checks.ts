/** Checks of libvirt's hook, which starts a domain's stored devices and makes those that it asks for. */
import { inTurn, remarked } from '../common/fix';
import { oneLine, someOf } from '../common/text';
import type { Host } from '../host/host';
import { type Denial, denialsOfHook } from '../system/apparmor';
import { underRoot } from '../system/files';
import { type HookState, INSTALLED_HOOK } from '../vms/hook';
import { foundLibvirtDaemon, hasShippedHook, hookCopyCommand, hookInstallCommand } from '../vms/libvirt-install';
import { isAsking } from '../vms/vm';
import { allowingFix, hasAppArmor, installAutostartFix } from './advice';
import type { Check, Finding } from './check';
import { topic } from './topics';
import { isHookable } from './vm-devices';

function installFix({ root }: Host): string {
  const copy = foundLibvirtDaemon(root)
    ? hookInstallCommand(root)
    : remarked(hookCopyCommand(root), 'then restart libvirtd or virtqemud, wherever that runs');
  return hasShippedHook(root) ? copy : inTurn(installAutostartFix(root), copy);
}

function denialsOn(host: Host): Denial[] {
  const daemon = foundLibvirtDaemon(host.root);
  const daemons = daemon ? [daemon] : (['libvirtd', 'virtqemud'] as const);
  return hasAppArmor(host) ? daemons.flatMap((each) => denialsOfHook(host.root, INSTALLED_HOOK, each)) : [];
}

/** Whether libvirt will run it, and it can run mdevctl. A hook that we may not read is given the benefit of the doubt. */
export function hookWorks(host: Host): boolean {
  return (host.vms.hasHook() || host.vms.hookState() === 'unknown') && denialsOn(host).length === 0;
}

/** `isFatal` if no VM gets a device through the hook. */
function ofHook({ vms, root }: Host, cause: string, fix: string, isFatal: boolean): Finding {
  const asking = vms.all().filter(({ devices }) => devices.some(isAsking));
  return {
    subject: underRoot(root, INSTALLED_HOOK),
    cause,
    fix,
    about: vms.all().filter(isHookable).map(topic.vm),
    blocks: isFatal ? [topic.hook, ...asking.map(topic.vm)] : [],
  };
}

function inState(state: HookState, cause: string, isFatal: (host: Host) => boolean): Check['find'] {
  return ({ host }) => (host.vms.hookState() === state ? [ofHook(host, cause, installFix(host), isFatal(host))] : []);
}

export const HOOK_CHECKS: readonly Check[] = [
  {
    id: 'hook-missing',
    severity: 'warning',
    find({ host }) {
      const asking = host.vms.all().filter(({ devices }) => devices.some(isAsking));
      if (asking.length === 0 || host.vms.hookState() !== 'missing') return [];
      const names = someOf(asking.map(({ name }) => oneLine(name)));
      const cause = `libvirt's hook is not installed, so nothing makes or gives back the vGPUs that are asked for by ${names}`;
      return [{ ...ofHook(host, cause, installFix(host), true), about: [], blocks: asking.map(topic.vm) }];
    },
  },
  {
    id: 'hook-not-executable',
    severity: 'warning',
    find: inState('not-executable', "libvirt's hook is not executable, so libvirt passes it over", () => true),
  },
  {
    id: 'hook-outdated',
    severity: 'warning',
    find: inState(
      'outdated',
      "libvirt's hook is outdated or has been edited, so a VM that migrates in or is restored may get no vGPU",
      () => false,
    ),
  },
  {
    id: 'hook-link',
    severity: 'warning',
    find: inState(
      'link',
      "libvirt's hook is a link, and must be a copy: AppArmor goes by where a link leads, and refuses it",
      (host) => denialsOn(host).length > 0,
    ),
  },
  {
    id: 'apparmor-denies-hook',
    severity: 'warning',
    find: ({ host }) =>
      denialsOn(host)
        // A copy in the link's place is judged anew, and apparmor-denies-libvirt speaks of mdevctl under libvirtd.
        .filter(({ isHook, daemon }) => (isHook ? host.vms.hookState() !== 'link' : daemon !== 'libvirtd'))
        .map((denial) => ({
          ...ofHook(
            host,
            `the AppArmor profile ${denial.profile} does not let ${denial.daemon} run this file, so libvirt's hook fails`,
            allowingFix(denial),
            true,
          ),
          subject: denial.program,
        })),
  },
];
