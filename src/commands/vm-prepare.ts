import { prepareVm } from '../operations/vm/prepare';
import { declareCommand } from '../options/command';
import { domainOperand, loadDomain } from '../options/vm';

export const vmPrepare = declareCommand({
  name: 'vm prepare',
  summary: "Give a VM its devices, as libvirt's hook does",
  synopsis: 'FILE',
  details: 'It claims the vGPUs that the domain asks for, and starts the stored devices that it names, all or none.',
  options: { file: domainOperand },
  examples: [['desk-7.xml', 'Start what the domain desk-7 needs']],
  run: (host, { file }) => prepareVm(host, loadDomain(file)),
});
