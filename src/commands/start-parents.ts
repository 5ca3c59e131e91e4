import { isReadable } from '../config/stored-file';
import { startRound } from '../operations/autostart';
import { declareCommand } from '../options/command';
import { parentValue } from '../options/shared';

export const startParents = declareCommand({
  name: 'start-parents',
  summary: "Try several parents' auto devices once, as udev does",
  synopsis: '[PARENT...]',
  details: 'It prints each parent that needs no further try. A device that does not start is a warning.',
  options: { parents: { operand: 'any', value: parentValue, help: 'A parent' } },
  examples: [['matrix 0000:3b:00.0', 'Bring up the devices of two parents in one process']],
  async run(host, { parents }) {
    for (const parent of parents) {
      const failures = await startRound(host, parent, new Set());
      for (const failure of failures) host.log.warn(failure.message);
      // udev throws warnings away. The unit that tries again puts them in the journal.
      if (failures.length === 0 && host.config.find({ parent }).every(isReadable)) host.output.print(`${parent}\n`);
    }
  },
});
