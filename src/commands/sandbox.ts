import { UsageError } from '../common/errors';
import { quote, shellWord } from '../common/text';
import { declareCommand, type ValueSpec } from '../options/command';
import { excludes, fileValue, pathValue } from '../options/shared';
import { createReplica } from '../report/replica/replica';
import { CARD_NAMES, type CardName } from '../sandbox/models';
import { createSandbox } from '../sandbox/sandbox';

const MOST_CARDS = 100;

const cardsValue: ValueSpec<CardName[]> = {
  placeholder: 'MODEL=COUNT',
  isList: true,
  parse(text) {
    const cards = text.split(',').flatMap((word) => {
      const [, typed = '', count] = /^\s*([^=]*?)\s*=\s*(\d+)\s*$/.exec(word) ?? [];
      const name = CARD_NAMES.find((each) => each.toLowerCase() === typed.toLowerCase());
      if (!name) throw new UsageError(`${quote(word)} is not MODEL=COUNT, with one of ${CARD_NAMES.join(', ')}`);
      return Array<CardName>(Math.min(Number(count), MOST_CARDS + 1)).fill(name);
    });
    if (cards.length > MOST_CARDS) throw new UsageError(`--gpus is over the limit of ${MOST_CARDS} cards`);
    return cards;
  },
};

export const sandbox = declareCommand({
  name: 'sandbox',
  summary: 'Lay out a simulated host to try commands on',
  synopsis: 'DIR [--gpus MODEL=COUNT,... | --from REPORT]',
  isNoMethod: true,
  details:
    'The host has five GPUs, of every interface, and an s390 crypto matrix, and needs no root. ' +
    'Run the line that is printed to point mdevctl at it.',
  options: {
    directory: { operand: 'one', value: pathValue('DIR'), help: 'A new or empty directory' },
    gpus: { value: cardsValue, help: `Just these GPUs, of the models ${CARD_NAMES.join(', ')}` },
    from: {
      value: { ...fileValue, placeholder: 'REPORT' },
      help: 'A replica of the host in this report, or - for stdin. It takes no changes',
    },
  },
  rules: [excludes('gpus', 'from')],
  examples: [
    ['my-host', 'Make a simulated host in the directory my-host'],
    ['my-host --gpus A100=2,L40S=1', 'Make one with three GPUs'],
  ],
  run({ output }, { directory, gpus, from }) {
    const root = from ? createReplica(directory, from) : createSandbox(directory, gpus);
    output.print(`export MDEVCTL_ENV_ROOT=${shellWord(root)}\n`);
  },
});
