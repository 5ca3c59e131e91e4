import { releaseVgpu } from '../operations/gpu/removal';
import { declareCommand } from '../options/command';
import { vgpuOperand } from '../options/gpu';

export const gpuRelease = declareCommand({
  name: 'gpu release',
  summary: 'Remove one vGPU',
  synopsis: 'ID [--undefine]',
  details: 'A stored one comes back at boot. If a VM holds it, this waits 10 s and then fails, naming the VM.',
  options: {
    id: vgpuOperand,
    undefine: { help: 'Forget it too' },
  },
  examples: [['$ID', 'Give back what `gpu take` gave']],
  run: (host, { id, undefine }) => releaseVgpu(host, id, undefine),
});
