import { clearRequests } from '../operations/vm/requests';
import { declareCommand } from '../options/command';
import { dryRun } from '../options/shared';
import { domainToEditOperand, nameOrFile } from '../options/vm';
import { printDomainChange } from '../output/vms';

export const vmClear = declareCommand({
  name: 'vm clear',
  summary: "Remove a libvirt domain's requests and their devices",
  synopsis: 'DOMAIN [--dry-run]',
  details: 'Devices that it names without asking for a type stay.',
  options: { domain: domainToEditOperand, 'dry-run': dryRun },
  examples: [['desk-7', 'Let the domain desk-7 start without a vGPU']],
  async run(host, { domain, 'dry-run': dryRun }) {
    printDomainChange(host.output, await clearRequests(host, nameOrFile(domain), dryRun));
  },
});
