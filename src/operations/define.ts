/** The plans of `define`. */
import { describeDevice, type Device, deviceKey, runsAs, type StartMode } from '../common/device';
import { Failure, failureWhile } from '../common/errors';
import type { ParentName } from '../common/names';
import { counted } from '../common/text';
import type { Host } from '../host/host';
import { defineStep } from './device-steps';
import { carryOutEach, type Work } from './engine';
import { startingWork } from './gpu/device-start';
import { noteFunctionsPassedOver } from './gpu/lookup';
import { runningUnder } from './lookup';

export interface Defining {
  readonly force: boolean;
  /** Takes the attributes from the device that runs. */
  readonly fromRunning: boolean;
  readonly start: boolean;
}

/** The caller holds the locks, as `withStartLocks` takes them if the device is to start. */
export function definingWork(host: Host, device: Device, { force, fromRunning, start }: Defining): Work {
  const [existing] = host.config.scan(device).entries;
  if (existing) {
    const advice = 'Change it with `mdevctl modify`, or remove it with `mdevctl undefine`.';
    throw new Failure(`${describeDevice(device)} is already defined, in ${existing.path}`, advice);
  }
  const starts = start && !runsAs(device, host.sysfs.running(device.uuid));
  const starting = starts ? startingWork(host, device, force) : undefined;
  return async (run) => {
    await run.perform([defineStep(host, device, force, fromRunning)]);
    await starting?.(run);
  };
}

/** Defines each running device that has no definition under its parent. */
export async function defineAll(
  host: Host,
  parent: ParentName | undefined,
  start: StartMode,
  force: boolean,
): Promise<void> {
  const defined = new Set(host.config.scan({ parent }).entries.map(deviceKey));
  const uuids = runningUnder(host, parent)
    .filter((device) => !defined.has(deviceKey(device)))
    .map(({ uuid }) => uuid);
  const failed = await carryOutEach(host, uuids, async (uuid) => {
    // Another command may have stopped or defined it since it was listed.
    const running = host.sysfs.running(uuid);
    if (!running || host.config.scan(running).entries.length > 0) return [];
    const device = { uuid, parent: running.parent, definition: { type: running.type, start, attrs: [] } };
    // A script must judge what will be stored, or two auto definitions could get the same crypto queue.
    const attrs = await host.callouts.attributes(device).catch((error: unknown) => {
      throw failureWhile(`cannot define ${describeDevice(device)}`, error);
    });
    return [defineStep(host, { ...device, definition: { ...device.definition, attrs } }, force)];
  });
  noteFunctionsPassedOver(host, parent, '`mdevctl gpu set` stores');
  if (failed > 0) throw new Failure(`${counted(failed, 'device')} could not be defined`);
}
