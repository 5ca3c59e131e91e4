import { claimForArrival } from '../operations/vm/prepare';
import { declareCommand } from '../options/command';
import { domainOperand, loadDomainFile } from '../options/vm';
import { withAddresses } from '../vms/domain-edit';
import { isAsking } from '../vms/vm';

export const vmIncoming = declareCommand({
  name: 'vm incoming',
  summary: "Find vGPUs for a VM that migrates in or is restored, as libvirt's hook does",
  synopsis: 'FILE',
  details: 'It prints the domain with their addresses. For a domain that asks for nothing, it prints nothing.',
  options: { file: domainOperand },
  examples: [['desk-7.xml', 'Claim what the domain desk-7 asks for, wherever there is room']],
  async run(host, { file }) {
    const { vm, xml, bytesOf } = loadDomainFile(file);
    if (!vm.devices.some(isAsking) && vm.faults.length === 0) return;
    // A signal must not come between making the vGPUs and telling of them.
    await host.interrupts.deferring(async () => {
      const { ids, undo } = await claimForArrival(host, vm);
      host.output.unlessDelivered(undo);
      const moved = withAddresses(xml, ids);
      host.output.printFile(moved, bytesOf(moved));
    });
  },
});
