import { warnOfOddParams } from '../common/vgpu';
import { takeVgpu } from '../operations/gpu/take';
import { declareCommand } from '../options/command';
import { numaNodeValue, onlyGpu, ownerValue, paramsValue } from '../options/gpu';
import { textValue } from '../options/shared';

export const gpuTake = declareCommand({
  name: 'gpu take',
  summary: 'Make one transient vGPU, and print its id',
  synopsis: '-t TYPE [-p GPU] [--params TEXT] [--owner NAME] [--spread] [--numa NODE]',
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
    spread: { help: 'Take the GPU with the largest free share' },
    numa: { value: numaNodeValue, help: 'Prefer the GPUs of this NUMA node' },
  },
  examples: [
    ['-t T4-2Q', 'Get a vGPU from whichever GPU has room'],
    ['-t T4-2Q --owner vm-101', 'The same for a hook, which may be run twice'],
  ],
  // A signal must not come between making the vGPU and telling of it.
  run: (host, { type, parent, params, owner, spread, numa }) =>
    host.interrupts.deferring(async () => {
      warnOfOddParams(host.log, params);
      const want = { type, params, spread, gpu: parent, numaNodes: numa === undefined ? [] : [numa] };
      const { id, undo } = await takeVgpu(host, want, owner);
      if (undo) host.output.unlessDelivered(undo);
      host.output.print(`${id}\n`);
    }),
});
