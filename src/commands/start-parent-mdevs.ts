import { describeDevice, runsAs } from '../common/device';
import { Failure, failureWhile, Interrupted } from '../common/errors';
import type { ParentName, Uuid } from '../common/names';
import { counted } from '../common/text';
import type { Entry } from '../config/stored-file';
import { alreadyRunning } from '../sysfs/explain';
import { now, sleep } from '../system/waiting';
import { declareCommand } from './command';
import type { Host } from './host';
import { parentValue, secondsValue } from './options';
import { startDevice } from './start';

/** Each retry runs the scripts again, so the pauses grow. */
const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 2000;

async function startUnlessRunning(host: Host, listed: Entry): Promise<void> {
  await host.locks.withDevice(listed.uuid, async () => {
    // Another command may have changed or started the device since it was listed.
    const file = host.config.readOrWarn(listed);
    if (file?.definition.start !== 'auto') return;
    const running = host.sysfs.running(file.uuid);
    if (!running || host.lifecycle.isUnfinished(file.uuid)) return startDevice(host, file, false);
    if (!runsAs(file, running)) throw failureWhile(`cannot start ${describeDevice(file)}`, alreadyRunning(running));
  });
}

/** Tries each auto device that is not `done`. One that has come up stays done, so that a later stop is respected. */
async function startRound(host: Host, parent: ParentName, done: Set<Uuid>): Promise<Failure[]> {
  const failures: Failure[] = [];
  for (const entry of host.config.entries({ parent, inDirectoryOrder: true })) {
    const file = host.config.readOrWarn(entry);
    if (file?.definition.start !== 'auto' || done.has(file.uuid)) continue;
    try {
      await startUnlessRunning(host, file);
      done.add(file.uuid);
    } catch (error) {
      if (!(error instanceof Failure) || error instanceof Interrupted) throw error;
      failures.push(error);
    }
    await host.interrupts.check();
  }
  return failures;
}

export const startParentMdevs = declareCommand({
  name: 'start-parent-mdevs',
  summary: "Start a parent's auto devices, as is done at boot",
  synopsis: 'PARENT [--wait SECONDS]',
  details: 'Without --wait, a device that does not start is a warning, and the exit status is 0.',
  options: {
    parent: { operand: true, value: parentValue, help: 'The parent' },
    wait: { value: secondsValue, help: 'Retry those that fail for this long, and then exit 1' },
  },
  examples: [['0000:3b:00.0 --wait 60', 'Bring up the devices of a GPU that may not be ready yet']],
  async run(host, { parent, wait }) {
    const deadline = now() + (wait ?? 0) * 1000;
    const done = new Set<Uuid>();
    if (wait) host.log.relayEachTextOnce();
    let failures = await startRound(host, parent, done);
    if (failures.length > 0 && wait) {
      host.log.notice(`Waiting up to ${wait} s for ${parent} to accept ${counted(failures.length, 'device')}`);
    }
    for (let pause = FIRST_PAUSE_MS; failures.length > 0 && now() < deadline; pause *= 2) {
      await sleep(Math.min(pause, LONGEST_PAUSE_MS, deadline - now()));
      failures = await startRound(host, parent, done);
    }

    for (const failure of failures) host.log[wait === undefined ? 'warn' : 'error'](failure.message);
    if (failures.length > 0 && wait !== undefined) {
      throw new Failure(
        `${counted(failures.length, 'device')} on ${parent} did not start within ${wait} s`,
        '`mdevctl doctor` checks the whole host.',
      );
    }
  },
});
