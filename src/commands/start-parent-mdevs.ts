import { Failure } from '../common/errors';
import type { Uuid } from '../common/names';
import { counted } from '../common/text';
import { startRound } from '../operations/autostart';
import { warnOfNearMiss } from '../operations/lookup';
import { retrying } from '../host/retry';
import { declareCommand } from '../options/command';
import { parentValue, secondsValue } from '../options/shared';

export const startParentMdevs = declareCommand({
  name: 'start-parent-mdevs',
  summary: "Start a parent's auto devices, as is done at boot",
  synopsis: 'PARENT [--wait SECONDS]',
  details: 'Without --wait, a device that does not start is a warning, and the exit status is 0.',
  options: {
    parent: { operand: 'one', value: parentValue, help: 'The parent' },
    wait: { value: secondsValue, help: 'Retry those that fail for this long, and then exit 1' },
  },
  examples: [['0000:3b:00.0 --wait 60', 'Bring up the devices of a GPU that may not be ready yet']],
  async run(host, { parent, wait }) {
    warnOfNearMiss(host, parent, (gpu) => `\`mdevctl gpu start -p ${gpu}\` starts its stored vGPUs.`);
    const done = new Set<Uuid>();
    if (wait) host.log.relayEachTextOnce();
    const failures = await retrying(host, wait ?? 0, () => startRound(host, parent, done), {
      beforeWaiting: ({ length }) =>
        host.log.notice(`Waiting up to ${wait} s for ${parent} to accept ${counted(length, 'device')}`),
    });

    for (const failure of failures) {
      if (wait === undefined) host.log.warn(failure.message);
      else host.log.error(failure);
    }
    if (failures.length > 0 && wait !== undefined) {
      throw new Failure(
        `${counted(failures.length, 'device')} on ${parent} did not start within ${wait} s`,
        '`mdevctl doctor` checks the whole host.',
      );
    }
  },
});
