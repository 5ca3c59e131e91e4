import { Failure } from '../common/errors';
import { counted } from '../common/text';
import { undefineDevice } from '../operations/device';
import { notDefined } from '../operations/lookup';
import { failuresOf } from '../host/retry';
import { declareCommand } from '../options/command';
import { parentValue, uuidValue } from '../options/shared';

export const undefine = declareCommand({
  name: 'undefine',
  summary: 'Remove the definition of a device',
  synopsis: '-u UUID [-p PARENT] [-f]',
  details: 'A running device goes on running.',
  options: {
    uuid: {
      short: 'u',
      value: uuidValue('defined-uuids', 'gpu release --undefine'),
      required: true,
      help: 'The device',
    },
    parent: { short: 'p', value: parentValue, help: 'Remove it under this parent only, not under every one' },
    force: { short: 'f', help: 'Go ahead even if a callout script refuses, or the file cannot be read' },
  },
  examples: [['-u $UUID', 'Forget a device']],
  run: (host, { uuid, parent, force }) =>
    host.locks.withDevice(uuid, async () => {
      const files = host.config.find({ uuid, parent });
      if (files.length === 0) throw notDefined(host, uuid, parent);
      let failed = 0;
      for (const file of files) {
        const [failure] = await failuresOf(() => undefineDevice(host, file, force));
        if (!failure) continue;
        if (files.length === 1) throw failure;
        host.log.error(failure);
        failed++;
      }
      if (failed > 0) throw new Failure(`${uuid} is still defined under ${counted(failed, 'parent')}`);
    }),
});
