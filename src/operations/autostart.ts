/** Starts a parent's auto devices. */
import { asRunning, describeDevice, runsAs } from '../common/device';
import { type Failure, failureWhile } from '../common/errors';
import type { ParentName, Uuid } from '../common/names';
import type { Entry } from '../config/stored-file';
import type { Host } from '../host/host';
import { failuresOf } from '../host/retry';
import { alreadyRunning } from '../sysfs/explain';
import { startInPlace, withStartLocks } from './gpu/device-start';
import { stoppedGpuOf } from './gpu/lookup';

async function startUnlessRunning(host: Host, listed: Entry): Promise<void> {
  await withStartLocks(host, listed.uuid, [listed.parent], async () => {
    // Another command may have changed or started the device since it was listed.
    const file = host.config.readOrWarn(listed);
    if (file?.definition.start !== 'auto') return;
    const stopped = stoppedGpuOf(host, file.parent);
    if (stopped) return host.log.noticeOnce(`Passing over ${stopped}, which is stopped until \`mdevctl gpu start\``);
    const running = host.sysfs.running(file.uuid);
    if (!running || host.unfinished.has(file.uuid)) return startInPlace(host, file, false);
    if (!runsAs(file, running)) {
      throw failureWhile(`cannot start ${describeDevice(file)}`, alreadyRunning(running, asRunning(file)));
    }
  });
}

/** Tries each auto device that is not `done`. One that has come up stays done, so that a later stop is respected. */
export async function startRound(host: Host, parent: ParentName, done: Set<Uuid>): Promise<Failure[]> {
  const failures: Failure[] = [];
  for (const entry of host.config.entries({ parent, inDirectoryOrder: true })) {
    const file = host.config.readOrWarn(entry);
    if (file?.definition.start !== 'auto' || done.has(file.uuid)) continue;
    const failed = await failuresOf(() => startUnlessRunning(host, file));
    if (failed.length === 0) done.add(file.uuid);
    failures.push(...failed);
    await host.interrupts.check();
  }
  return failures;
}
