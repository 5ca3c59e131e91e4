import { releaseLease, releaseVgpu } from '../operations/gpu/removal';
import { declareCommand } from '../options/command';
import { ownerValue, vgpuOperand } from '../options/gpu';

export const gpuRelease = declareCommand({
  name: 'gpu release',
  summary: 'Remove one vGPU',
  synopsis: '(ID | --owner NAME) [--undefine]',
  details: 'A stored one comes back at boot. If a VM holds it, this waits 10 s and then fails, naming the VM.',
  options: {
    id: { ...vgpuOperand, operand: 'optional' },
    owner: { value: ownerValue, help: 'The one that `gpu take --owner` gave to this name, if there is any' },
    undefine: { help: 'Forget it too' },
  },
  rules: [(has) => (has('id') === has('owner') ? 'exactly one of ID and --owner is required' : undefined)],
  examples: [
    ['$ID', 'Give back what `gpu take` gave'],
    ['--owner vm-101', 'End a lease'],
  ],
  run: (host, { id, owner = '', undefine }) =>
    id ? releaseVgpu(host, id, undefine) : releaseLease(host, owner, undefine),
});
