import { clearGpus } from '../operations/gpu/removal';
import { declareCommand } from '../options/command';
import { SOME_OR_ALL, someOrAll } from '../options/gpu';
import { dryRun, dumpjson } from '../options/shared';
import { reportGpuPlan } from '../output/changes';

export const gpuClear = declareCommand({
  name: 'gpu clear',
  summary: 'Remove the vGPUs of GPUs, and forget them',
  synopsis: '(-p GPU[,GPU...] | --all) [--dry-run] [--dumpjson]',
  details: 'It is all or nothing. Functions stay enabled until the next boot.',
  options: { ...someOrAll, 'dry-run': dryRun, dumpjson },
  rules: SOME_OR_ALL,
  examples: [['-p 0000:41:00.0', 'Start over with one GPU']],
  run: (host, given) => reportGpuPlan(host, 'gpu clear', given, (options) => clearGpus(host, given.parent, options)),
});
