import { Failure } from '../common/errors';
import { stopGpus } from '../operations/gpu/stop';
import { declareCommand } from '../options/command';
import { SOME_OR_ALL, someOrAll } from '../options/gpu';
import { dryRun, dumpjson, secondsValue } from '../options/shared';
import { changesJson, gpuChangeToJson, planOptions } from '../output/changes';

export const gpuStop = declareCommand({
  name: 'gpu stop',
  summary: 'Take GPUs out of service, and keep all that is stored',
  synopsis: '(-p GPU[,GPU...] | --all) [--disable] [--wait SECONDS] [--dry-run] [--dumpjson]',
  details:
    'It closes a GPU to new vGPUs, and removes the idle ones. The exit status is 1 while any is in use. `gpu start` or the next boot brings the stored ones back, with the same ids.',
  options: {
    ...someOrAll,
    disable: { help: 'Also turn the functions off' },
    wait: { value: secondsValue, help: 'Wait this long for VMs to shut down or migrate' },
    'dry-run': dryRun,
    dumpjson,
  },
  rules: SOME_OR_ALL,
  examples: [
    ['-p 0000:41:00.0', 'Drain one GPU'],
    ['--all --disable --wait 3600', 'Get ready for a driver upgrade'],
  ],
  async run(host, given) {
    const { changes, failures } = await stopGpus(host, given.parent, given, planOptions(host, given));
    if (given.dumpjson) host.output.print(changesJson(changes, gpuChangeToJson));
    for (const failure of failures) host.log.error(failure);
    if (failures.length === 0) return;
    if (given['dry-run']) throw new Failure('gpu stop could not finish yet');
    throw new Failure('gpu stop has not finished', 'A GPU that it has closed stays so until `mdevctl gpu start`.');
  },
});
