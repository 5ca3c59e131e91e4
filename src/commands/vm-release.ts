import { releaseOwner } from '../operations/gpu/release-claims';
import { ownerOf } from '../operations/vm/prepare';
import { declareCommand } from '../options/command';
import { domainOperand, loadDomain } from '../options/vm';

export const vmRelease = declareCommand({
  name: 'vm release',
  summary: "End a VM's claims, as libvirt's hook does",
  synopsis: 'FILE',
  details: 'It removes the vGPUs that were made for the VM, and stops the manual devices that were started for it.',
  options: { file: domainOperand },
  examples: [['desk-7.xml', 'Give back what the domain desk-7 had']],
  run: (host, { file }) => releaseOwner(host, ownerOf(loadDomain(file))),
});
