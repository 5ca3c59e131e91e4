import { lines } from '../common/text';
import { findVgpu, needsManaging, noSuchGpu } from '../operations/gpu/lookup';
import { declareCommand } from '../options/command';
import { vgpuOperand } from '../options/gpu';
import { hostdevLines } from '../output/hostdev';

export const gpuHostdev = declareCommand({
  name: 'gpu hostdev',
  summary: "Print a vGPU's element for a libvirt domain",
  synopsis: 'ID',
  options: { id: vgpuOperand },
  examples: [['$ID > vgpu.xml', 'Make a file for `virsh attach-device`']],
  run(host, { id }) {
    const { entry } = findVgpu(host, id);
    if (!entry.kind) throw noSuchGpu(host, entry);
    host.output.print(lines(hostdevLines(id, needsManaging(entry))));
  },
});
