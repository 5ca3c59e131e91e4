import { setGpus } from '../operations/gpu/set';
import { declareCommand } from '../options/command';
import { bindingValue, functionCountValue, paramsValue, SOME_OR_ALL, someOrAll, typeCountValue } from '../options/gpu';
import { givenSettings, settingOptions, SETTINGS_SYNOPSIS } from '../options/settings';
import { dryRun, dumpjson, excludes } from '../options/shared';
import { reportGpuPlan } from '../output/changes';

export const gpuSet = declareCommand({
  name: 'gpu set',
  summary: 'Divide GPUs into vGPUs, now and at every boot',
  synopsis:
    '(-p GPU[,GPU...] | --all) [TYPE=COUNT...] [--functions N] [--bind vfio-pci|host] [--one-size | --mixed | --mig] [--params TEXT] ' +
    `${SETTINGS_SYNOPSIS} [--restart] [--prune] [--dry-run] [--dumpjson]`,
  details:
    'It checks that all fits, and then sets the mode, the functions and the MIG instances, and adds vGPUs until there are COUNT of each type. A vGPU keeps its id. If a step fails, the earlier ones are undone.',
  options: {
    counts: {
      operand: 'any',
      value: typeCountValue,
      help: 'A type, by its id, its name or the tail of that, and how many: a number, or max',
    },
    ...someOrAll,
    functions: { value: functionCountValue, help: 'How many functions to enable, where they are the vGPUs' },
    bind: { value: bindingValue, help: 'Keep such functions for VMs (vfio-pci), or give them to the host' },
    'one-size': { help: 'Turn mixed-size mode and MIG off' },
    mixed: { help: "Turn on NVIDIA's mixed-size mode" },
    mig: { help: 'Turn on MIG, as naming a MIG-backed type does' },
    params: { value: paramsValue, help: 'The vgpu_params of the types named' },
    ...settingOptions,
    restart: { help: 'Let idle vGPUs stop for a moment, to change the mode or a setting, or to make room' },
    prune: { help: 'Also remove the surplus, and other types. It implies --restart' },
    'dry-run': dryRun,
    dumpjson,
  },
  rules: [
    ...SOME_OR_ALL,
    excludes('one-size', 'mixed', 'mig'),
    excludes('mixed', 'mig'),
    (has) => (has('params') && !has('counts') ? '--params needs a TYPE=COUNT' : undefined),
  ],
  examples: [
    ['-p 0000:41:00.0 L40S-4Q=8', 'Have eight vGPUs of 4 GB'],
    ['-p 0000:41:00.0 --mixed --prune 24Q=1 8Q=2', 'Have exactly these, of two sizes'],
    ['--all L40S-4Q=max', 'Fill every GPU that has this type'],
    ['-p 0000:c1:00.0 --functions 4', 'Divide an Intel or AMD GPU in four'],
    ['-p 0000:41:00.0 8Q=6 --scheduler equal-share', 'Have six vGPUs that get the same time each'],
  ],
  run(host, given) {
    const isOneSize = given['one-size'] ? false : undefined;
    const request = {
      ...given,
      mixed: given.mixed || isOneSize,
      mig: given.mig || isOneSize,
      settings: givenSettings(given),
    };
    return reportGpuPlan(host, 'gpu set', given, (options) => setGpus(host, given.parent, request, options));
  },
});
