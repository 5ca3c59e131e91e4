/** libvirt's domains as their files in a report have them, which is enough for a dry run. */
import { Failure } from '../../common/errors';
import { oneLine } from '../../common/text';
import { disk, replicaRefusal } from '../../system/disk';
import type { DefinedDomain, Virsh } from '../../vms/virsh';
import type { Vms } from '../../vms/vms';

export function recordedVirsh(vms: Vms): Virsh {
  const refuse = (): Promise<never> => Promise.reject(replicaRefusal());
  return {
    domainNamed(name): Promise<DefinedDomain> {
      const vm = vms.all().find((each) => each.manager === 'libvirt' && each.name === name);
      if (vm?.path !== undefined) return Promise.resolve({ vm, xml: disk.text(vm.path), reference: name });
      return Promise.reject(
        new Failure(`the report has no domain ${oneLine(name)}`, '`mdevctl vm list` shows its VMs.'),
      );
    },
    isActive: ({ vm }) => Promise.resolve(vms.isActive(vm)),
    isTransient: () => Promise.resolve(false),
    define: refuse,
    start: refuse,
  };
}
