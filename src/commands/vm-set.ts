import { warnOfOddParams } from '../common/vgpu';
import { setRequests } from '../operations/vm/requests';
import { declareCommand } from '../options/command';
import { onlyGpu, paramsValue } from '../options/gpu';
import { dryRun, textValue } from '../options/shared';
import { domainToEditOperand, nameOrFile } from '../options/vm';
import { printDomainChange } from '../output/vms';

export const vmSet = declareCommand({
  name: 'vm set',
  summary: 'Make a libvirt domain ask for vGPUs of these types',
  synopsis: 'DOMAIN TYPE... [-p GPU] [--params TEXT] [--spread] [--dry-run]',
  details:
    'From its next start, it gets exactly these when it starts or migrates in, and gives them back when it stops.',
  options: {
    domain: domainToEditOperand,
    types: {
      operand: 'any',
      required: true,
      value: textValue('TYPE', 'gpu-types'),
      help: 'One for each vGPU, by its id, its name or the tail of that',
    },
    parent: { ...onlyGpu, help: 'The GPU that it starts on by default' },
    params: { value: paramsValue, help: 'The vgpu_params of each' },
    spread: { help: 'Prefer the emptiest GPU to one that runs that size already' },
    'dry-run': dryRun,
  },
  examples: [
    ['desk-7 T4-2Q', 'Give the domain desk-7 a vGPU whenever it runs'],
    ['- T4-16Q < desk-7.xml', 'Print a domain with a request added'],
  ],
  async run(host, { domain, 'dry-run': dryRun, ...wanted }) {
    warnOfOddParams(host.log, wanted.params);
    printDomainChange(host.output, await setRequests(host, nameOrFile(domain), wanted, dryRun));
  },
});
