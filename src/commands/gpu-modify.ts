import { modifyVgpu } from '../operations/gpu/modify';
import { declareCommand } from '../options/command';
import { paramsValue, vgpuOperand } from '../options/gpu';
import { dryRun, dumpjson, either, textValue } from '../options/shared';
import { reportGpuPlan } from '../output/changes';

export const gpuModify = declareCommand({
  name: 'gpu modify',
  summary: 'Change the type or the parameters of one stored vGPU',
  synopsis: 'ID [-t TYPE] [--params TEXT] [--dry-run] [--dumpjson]',
  details: 'It is all or nothing. The vGPU keeps its id, and VMs may go on running on the others.',
  options: {
    id: vgpuOperand,
    type: {
      short: 't',
      value: textValue('TYPE', 'gpu-types'),
      help: 'The type, by its id, its name or the tail of that',
    },
    params: { value: paramsValue, help: 'Its vgpu_params, in place of those that it has' },
    'dry-run': dryRun,
    dumpjson,
  },
  rules: [either('type', 'params')],
  examples: [
    ['$ID -t 8Q', 'Give one VM more memory'],
    ['$ID --params frame_rate_limiter=0', 'Lift the limit on its frame rate'],
  ],
  run: (host, given) => reportGpuPlan(host, 'gpu modify', given, (options) => modifyVgpu(host, given, options)),
});
