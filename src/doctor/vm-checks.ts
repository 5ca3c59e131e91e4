/** Checks of the devices that VMs' configurations name. */
import { isUuid, type PciAddress, type VfioId } from '../common/names';
import { oneLine } from '../common/text';
import type { Check, Finding } from './check';
import type { Survey } from './survey';

interface Named {
  readonly vm: string;
  readonly id: VfioId;
  /** The GPU that it is a function of. */
  readonly gpu: PciAddress | undefined;
  readonly isStored: boolean;
}

/** The mediated devices and GPUs' functions that a VM names, and that do not run. Other PCI devices are not ours. */
function namedAndDown({ host, gpus, definitions, unreadable, running }: Survey): Named[] {
  const vgpus = gpus.flatMap((gpu) => gpu.vgpus);
  const up = new Set([...running.keys(), ...vgpus.flatMap(({ id, running: runs }) => (runs ? id : []))]);
  const stored = new Set([...[...definitions, ...unreadable].map(({ uuid }) => uuid), ...vgpus.map(({ id }) => id)]);
  const withFunctions = gpus.filter(({ vfs }) => vfs.total > 0).map(({ address }) => address);
  return host.vms.all().flatMap(({ name, devices }) =>
    devices.flatMap(({ id, isMadeAtStart, isWholeSlot, request }) => {
      if (isMadeAtStart || isWholeSlot || request || up.has(id)) return [];
      const gpu = isUuid(id)
        ? undefined
        : withFunctions.find((address) => id !== address && host.pci.belongsTo(id, address));
      return isUuid(id) || gpu ? { vm: oneLine(name), id, gpu, isStored: stored.has(id) } : [];
    }),
  );
}

function eachNamed(inspect: (named: Named, survey: Survey) => Omit<Finding, 'subject'> | false): Check['find'] {
  return (survey) =>
    namedAndDown(survey).flatMap((named) => {
      const found = inspect(named, survey);
      return found ? { subject: named.id, ...found } : [];
    });
}

export const VM_CHECKS: readonly Check[] = [
  {
    id: 'vm-device-missing',
    severity: 'warning',
    find: eachNamed(
      ({ vm, id, gpu, isStored }) =>
        !isStored && {
          cause: `the VM ${vm} names it, but it is neither stored nor running, so that VM cannot start`,
          fix: gpu
            ? `mdevctl gpu set -p ${gpu} TYPE=COUNT`
            : `mdevctl define -u ${id} -p PARENT -t TYPE --auto --start`,
        },
    ),
  },
  {
    id: 'vm-device-stopped',
    severity: 'warning',
    find: eachNamed(
      ({ vm, id, gpu, isStored }, { host }) =>
        isStored &&
        !host.vms.hasHook() && {
          cause: `the VM ${vm} names it, and it is stored, but stopped`,
          fix: gpu
            ? `mdevctl gpu start -p ${gpu}`
            : `mdevctl start -u ${id}  # or install libvirt's hook, which starts it with the VM`,
        },
    ),
  },
];
