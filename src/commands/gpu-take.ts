import { takeVgpu } from '../operations/gpu/take';
import { declareCommand } from '../options/command';
import { onlyGpu, paramsValue } from '../options/gpu';
import { textValue } from '../options/shared';

export const gpuTake = declareCommand({
  name: 'gpu take',
  summary: 'Make one transient vGPU, and print its id',
  synopsis: '-t TYPE [-p GPU] [--params TEXT]',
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
  },
  examples: [['-t T4-2Q', 'Get a vGPU from whichever GPU has room']],
  async run(host, { type, parent, params }) {
    host.output.print(`${await takeVgpu(host, type, parent, params)}\n`);
  },
});
