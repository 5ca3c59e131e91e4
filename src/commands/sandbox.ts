import { shellWord } from '../common/text';
import { declareCommand } from '../options/command';
import { pathValue } from '../options/shared';
import { createSandbox } from '../sandbox/sandbox';

export const sandbox = declareCommand({
  name: 'sandbox',
  summary: 'Lay out a simulated host to try commands on',
  synopsis: 'DIR',
  details:
    'The host has five GPUs, of every interface, and an s390 crypto matrix, and needs no root. ' +
    'Run the line that is printed to point mdevctl at it.',
  options: {
    directory: { operand: 'one', value: pathValue('DIR'), help: 'A new or empty directory' },
  },
  examples: [['my-host', 'Make a simulated host in the directory my-host']],
  run({ output }, { directory }) {
    output.print(`export MDEVCTL_ENV_ROOT=${shellWord(createSandbox(directory))}\n`);
  },
});
