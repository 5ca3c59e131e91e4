import { prepareVm } from '../operations/vm-prepare';
import { declareCommand } from '../options/command';
import { domainOperand, loadDomain } from '../options/vm';

export const vmPrepare = declareCommand({
  name: 'vm prepare',
  summary: "Start a VM's stored devices, as libvirt's hook does",
  synopsis: 'FILE',
  details: 'It starts those that the domain names and that do not run, all or none.',
  options: { file: domainOperand },
  examples: [['desk-7.xml', 'Start what the domain desk-7 needs']],
  run: (host, { file }) => prepareVm(host, loadDomain(file)),
});
