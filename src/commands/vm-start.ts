import { lines } from '../common/text';
import { startDomain } from '../operations/vm/start';
import { declareCommand } from '../options/command';
import { domainNameOperand } from '../options/vm';
import { startedLines } from '../output/vms';

export const vmStart = declareCommand({
  name: 'vm start',
  summary: 'Start a libvirt domain wherever its vGPUs have room',
  synopsis: 'DOMAIN',
  details: 'It stores their addresses in the domain, which a plain `virsh start` cannot change.',
  options: { domain: domainNameOperand },
  examples: [['desk-7', 'Start desk-7, on another GPU if its own is full']],
  async run(host, { domain }) {
    host.output.print(lines(startedLines(await startDomain(host, domain))));
  },
});
