/** Makes a plan's changes, all or none. */
import type { CommandAction } from '../../callouts/protocol';
import { asRunning, describeDevice, type Device } from '../../common/device';
import { failureWhile, messageOf, PartlyDone } from '../../common/errors';
import type { Revert } from '../../config/changes';
import { isReadable, type StoredFile } from '../../config/stored-file';
import { defineDevice, modifyDevice, startDevice, stopDevice, undefineDevice } from '../device';
import type { Host } from '../host';
import type { Change } from './plan';

type Undo = () => Promise<void> | void;

export interface Outcome {
  /** What is in effect now: the whole plan, or after a failure what could not be undone. */
  readonly inEffect: readonly Change[];
  readonly failed: boolean;
}

/** Makes one change. Undoing it goes through the scripts of the opposite command. */
async function perform(host: Host, change: Change, force: boolean): Promise<Undo> {
  const revertingAs = (action: CommandAction, device: Device, revert: Revert): Undo => {
    return () => host.callouts.around(action, device, force, revert);
  };
  const restoringAs = (action: CommandAction, file: StoredFile, revert: Revert): Undo =>
    isReadable(file) ? revertingAs(action, file, revert) : revert;

  switch (change.action) {
    case 'define':
      return revertingAs('undefine', change.device, await defineDevice(host, change.device, force));
    case 'modify':
      return restoringAs('modify', change.file, await modifyDevice(host, change.file, change.device, force));
    case 'undefine':
      return restoringAs('define', change.file, await undefineDevice(host, change.file, force));
    case 'start':
      await startDevice(host, change.device, force);
      return () => stopDevice(host, asRunning(change.device), force);
    case 'stop':
      await stopDevice(host, asRunning(change.device), force);
      return () => startDevice(host, change.device, force);
  }
}

/** Undoes all that it can, latest first. Returns the changes that remain, in their original order. */
async function rollBack(host: Host, made: readonly { change: Change; undo: Undo }[]): Promise<Change[]> {
  const remaining: Change[] = [];
  for (const { change, undo } of made.toReversed()) {
    const what = `the ${change.action} of ${describeDevice(change)}`;
    host.output.progress(`Undoing ${what}`);
    try {
      await undo();
      host.log.notice(`Undid ${what}`);
    } catch (error) {
      host.log.error(failureWhile(`could not undo ${what}`, error).message);
      remaining.unshift(change);
    }
  }
  return remaining;
}

/** The caller holds the host's lock. `onMade` hears of each change once it is made. */
export async function execute(
  host: Host,
  changes: readonly Change[],
  force: boolean,
  onMade: (change: Change) => void,
): Promise<Outcome> {
  const made: { change: Change; undo: Undo }[] = [];
  try {
    for (const change of changes) {
      host.output.progress(`[${made.length + 1}/${changes.length}] ${change.action} ${describeDevice(change)}`);
      made.push({ change, undo: await perform(host, change, force) });
      onMade(change);
    }
    await host.interrupts.check();
    return { inEffect: changes, failed: false };
  } catch (error) {
    host.log.error(messageOf(error));
    const remaining = await host.interrupts.shielded(() => rollBack(host, made));
    const failedStep = error instanceof PartlyDone ? changes.slice(made.length, made.length + 1) : [];
    return { inEffect: [...remaining, ...failedStep], failed: true };
  }
}
