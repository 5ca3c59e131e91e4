import { releaseVm } from '../operations/vm-prepare';
import { declareCommand } from '../options/command';
import { domainOperand, loadDomain } from '../options/vm';

export const vmRelease = declareCommand({
  name: 'vm release',
  summary: 'Stop the manual devices that were started for a VM',
  synopsis: 'FILE',
  details: 'It stops only what `vm prepare` started for this domain, and leaves what another VM holds.',
  options: { file: domainOperand },
  examples: [['desk-7.xml', 'Give back what the domain desk-7 had']],
  run: (host, { file }) => releaseVm(host, loadDomain(file)),
});
