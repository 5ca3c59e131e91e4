import { setGpus } from '../operations/gpu/set';
import { declareCommand } from '../options/command';
import { functionCountValue, paramsValue, SOME_OR_ALL, someOrAll, typeCountValue } from '../options/gpu';
import { dryRun, dumpjson } from '../options/shared';
import { reportGpuPlan } from '../output/changes';

export const gpuSet = declareCommand({
  name: 'gpu set',
  summary: 'Divide GPUs into vGPUs, now and at every boot',
  synopsis:
    '(-p GPU[,GPU...] | --all) [TYPE=COUNT...] [--functions N] [--mixed] [--params TEXT] [--prune] [--dry-run] [--dumpjson]',
  details:
    'It enables the functions and adds vGPUs until there are COUNT of each type. A vGPU keeps its id. If a step fails, the earlier ones are undone.',
  options: {
    counts: {
      operand: 'any',
      value: typeCountValue,
      help: 'A type, by its id, its name or the tail of that, and how many',
    },
    ...someOrAll,
    functions: { value: functionCountValue, help: 'How many functions to enable, where they are the vGPUs' },
    mixed: { help: "Turn on NVIDIA's mixed-size mode" },
    params: { value: paramsValue, help: 'The vgpu_params of the types named' },
    prune: { help: 'Also remove the surplus, and other types' },
    'dry-run': dryRun,
    dumpjson,
  },
  rules: [...SOME_OR_ALL, (has) => (has('params') && !has('counts') ? '--params needs a TYPE=COUNT' : undefined)],
  examples: [
    ['-p 0000:41:00.0 L40S-4Q=8', 'Have eight vGPUs of 4 GB'],
    ['-p 0000:41:00.0 --mixed --prune 24Q=1 8Q=3', 'Have exactly these, of two sizes'],
    ['-p 0000:c1:00.0 --functions 4', 'Divide an Intel or AMD GPU in four'],
  ],
  run: (host, given) => reportGpuPlan(host, 'gpu set', given, (options) => setGpus(host, given.parent, given, options)),
});
