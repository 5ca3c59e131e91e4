import { clearGpus } from '../operations/gpu/clear';
import { declareCommand } from '../options/command';
import { SOME_OR_ALL, someOrAll } from '../options/gpu';
import { dryRun, dumpjson } from '../options/shared';
import { reportGpuPlan } from '../output/changes';

export const gpuClear = declareCommand({
  name: 'gpu clear',
  summary: 'Remove the vGPUs of GPUs, and forget them',
  synopsis: '(-p GPU[,GPU...] | --all) [--disable] [--dry-run] [--dumpjson]',
  details:
    'It is all or nothing. It also removes MIG instances, and turns mixed mode off. For maintenance, `gpu stop` keeps what is stored.',
  options: { ...someOrAll, disable: { help: 'Also turn the functions and MIG off' }, 'dry-run': dryRun, dumpjson },
  rules: SOME_OR_ALL,
  examples: [
    ['-p 0000:41:00.0', 'Start over with one GPU'],
    ['--all --disable', 'Get ready for passing whole cards through'],
  ],
  run: (host, given) =>
    reportGpuPlan(host, 'gpu clear', given, (options) => clearGpus(host, given.parent, given.disable, options)),
});
