import { type Definition, describeDevice } from '../common/device';
import { Failure, failureWhile, PartlyDone } from '../common/errors';
import type { ParentName, Uuid } from '../common/names';
import { modifyDevice } from './device';
import type { Host } from '../host/host';
import { notRunning, requireFile } from './lookup';

export interface LiveChange {
  readonly uuid: Uuid;
  readonly parent: ParentName | undefined;
  /** Whether to store the definition as well. */
  readonly defined: boolean;
  readonly force: boolean;
}

/** Has a running device's callout reconfigure it. The caller holds the lock. */
export async function modifyLive(host: Host, given: LiveChange, definition: Definition): Promise<void> {
  const running = host.sysfs.running(given.uuid);
  if (!running) throw notRunning(given.uuid);
  const { uuid, parent } = running;
  if (given.parent !== undefined && given.parent !== parent) {
    throw new Failure(
      `${uuid} is running on ${parent}, not on ${given.parent}`,
      'Leave --parent out.',
      'unknown-device',
    );
  }
  const file = given.defined ? requireFile(host, running) : undefined;
  const otherType = [running.type, file?.definition.type].find((type) => type && type !== definition.type);
  if (otherType !== undefined) {
    throw new Failure(
      `--live cannot change the type of ${describeDevice(running)} from ${otherType} to ${definition.type}`,
      'Change its definition without --live, then stop and start it.',
    );
  }
  await host.callouts.modifyLive({ uuid, parent, definition });
  try {
    if (file) await modifyDevice(host, file, { uuid, parent, definition }, given.force);
  } catch (error) {
    const { reason, advice, kind } = failureWhile('the running device was changed, but its definition was not', error);
    const next = 'Its next start will lose the change. Once the cause is mended, run this again without --live.';
    throw new PartlyDone(reason, [advice, next].filter(Boolean).join('\n'), kind);
  }
}
