import type { Host } from '../../host/host';
import type { HookState } from '../../vms/hook';
import { hookInstallCommand } from '../../vms/libvirt-install';

const NO_HOOK = 'so `virsh start` makes no vGPU, and none is given back when a VM stops';

const FAULTS: Readonly<Partial<Record<HookState, string>>> = {
  missing: `is not installed, ${NO_HOOK}`,
  'not-executable': `is not executable, ${NO_HOOK}`,
  outdated: "is not this release's, so a VM that migrates in or is restored may get no vGPU",
  link: 'is a link, which AppArmor does not let libvirt run',
};

export function warnUnlessHooked({ vms, log, root }: Host): void {
  const fault = FAULTS[vms.hookState()];
  if (fault !== undefined) log.warn(`libvirt's hook ${fault}\nInstall it: ${hookInstallCommand(root)}`);
}
