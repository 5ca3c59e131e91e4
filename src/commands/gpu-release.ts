import { findGpus } from '../operations/gpu/lookup';
import { releaseVgpu } from '../operations/gpu/release';
import { releaseOwner, releaseUnused } from '../operations/gpu/release-claims';
import { declareCommand } from '../options/command';
import { onlyGpu, ownerValue, vgpuOperand } from '../options/gpu';
import { excludes, needs } from '../options/shared';

export const gpuRelease = declareCommand({
  name: 'gpu release',
  summary: 'Remove one vGPU, or those that were claimed and are not used',
  synopsis: '((ID | --owner NAME) [--undefine] | --unused [-p GPU])',
  details: 'A stored one comes back at boot. If a VM holds it, this waits 10 s and then fails, naming the VM.',
  options: {
    id: { ...vgpuOperand, operand: 'optional' },
    owner: { value: ownerValue, help: 'The one that `gpu take --owner` gave to this name, if there is any' },
    unused: { help: 'The claimed ones that nothing holds, and that are past the grace' },
    parent: { ...onlyGpu, help: 'With --unused, only those of this GPU' },
    undefine: { help: 'Forget it too' },
  },
  rules: [
    (has) =>
      (['id', 'owner', 'unused'] as const).filter(has).length === 1
        ? undefined
        : 'exactly one of ID, --owner and --unused is required',
    excludes('unused', 'undefine'),
    needs('parent', 'unused'),
  ],
  examples: [
    ['$ID', 'Give back what `gpu take` gave'],
    ['--owner vm-101', 'End a lease'],
    ['--unused', 'Give back what was claimed and forgotten'],
  ],
  run(host, { id, owner, parent, undefine }) {
    if (id) return releaseVgpu(host, id, undefine);
    if (parent) findGpus(host, [parent]);
    return owner === undefined ? releaseUnused(host, parent) : releaseOwner(host, { name: owner, isVm: false });
  },
});
