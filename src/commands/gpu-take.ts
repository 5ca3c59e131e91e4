import { warnOfOddParams } from '../common/vgpu';
import { releaseVgpu } from '../operations/gpu/removal';
import { takeVgpu } from '../operations/gpu/take';
import { declareCommand } from '../options/command';
import { onlyGpu, ownerValue, paramsValue } from '../options/gpu';
import { textValue } from '../options/shared';

export const gpuTake = declareCommand({
  name: 'gpu take',
  summary: 'Make one transient vGPU, and print its id',
  synopsis: '-t TYPE [-p GPU] [--params TEXT] [--owner NAME]',
  details: 'It fills a GPU that runs that size before it starts on an empty one, and does not enable functions.',
  options: {
    type: {
      short: 't',
      value: textValue('TYPE', 'gpu-types'),
      required: true,
      help: 'The type, by its id, its name or the tail of that',
    },
    parent: onlyGpu,
    params: { value: paramsValue, help: 'Its vgpu_params' },
    owner: { value: ownerValue, help: 'Lend it to this name, which gets the same one if it asks again' },
  },
  examples: [
    ['-t T4-2Q', 'Get a vGPU from whichever GPU has room'],
    ['-t T4-2Q --owner vm-101', 'The same for a hook, which may be run twice'],
  ],
  // A signal must not come between making the vGPU and telling of it.
  run: (host, given) =>
    host.interrupts.deferring(async () => {
      warnOfOddParams(host.log, given.params);
      const { id, isNew } = await takeVgpu(host, given);
      if (isNew) host.output.unlessDelivered(() => host.interrupts.shielded(() => releaseVgpu(host, id, false)));
      host.output.print(`${id}\n`);
    }),
});
