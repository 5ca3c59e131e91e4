import { stopDevice } from '../operations/device';
import { notRunning } from '../operations/lookup';
import { declareCommand } from '../options/command';
import { uuidValue } from '../options/shared';

export const stop = declareCommand({
  name: 'stop',
  summary: 'Stop a running device',
  synopsis: '-u UUID [-f]',
  details: 'Its definition stays. If a VM holds the device, this waits 10 s and then fails, naming the process.',
  options: {
    uuid: { short: 'u', value: uuidValue('running-uuids'), required: true, help: 'The device' },
    force: { short: 'f', help: 'Go ahead even if a callout script refuses, and wait for a VM without a limit' },
  },
  examples: [['-u $UUID', 'Stop a device']],
  run: (host, { uuid, force }) =>
    host.locks.withDevice(uuid, () => {
      const running = host.sysfs.running(uuid);
      if (!running) throw notRunning(uuid);
      return stopDevice(host, running, force, { evenIfInUse: force });
    }),
});
