/** The plans of `stop`. */
import { plainDevice, type RunningDevice, runsAs } from '../common/device';
import { Failure } from '../common/errors';
import { unique } from '../common/group';
import type { ParentName, Uuid } from '../common/names';
import { counted } from '../common/text';
import { isReadable, type StoredFile } from '../config/stored-file';
import { ownInstances } from '../gpu/own-instances';
import type { Host } from '../host/host';
import { failuresOf } from '../host/retry';
import { Wait } from '../system/waiting';
import { stopStep, undefineStep } from './device-steps';
import { carryOut, carryOutEach, type Step } from './engine';
import { gpuOfParent, noteFunctionsPassedOver } from './gpu/lookup';
import { destroyLeftovers } from './gpu/release';
import { notRunning, runningUnder } from './lookup';

export interface Stopping {
  readonly force: boolean;
  readonly undefine: boolean;
}

/** A running device's definition is the one under its parent. Those under other parents are not this device's. */
function definitionToRemove(host: Host, uuid: Uuid, running: RunningDevice | undefined): StoredFile | undefined {
  const [file, ...others] = host.config.find({ uuid, parent: running?.parent });
  if (!file || others.length === 0) return file;
  throw new Failure(
    `${uuid} is not running, and is defined under several parents: ${[file, ...others].map(({ parent }) => parent).join(', ')}`,
    `\`mdevctl undefine -u ${uuid}\` removes them all, or with --parent one.`,
  );
}

/** The caller holds the lock. */
function stoppingSteps(host: Host, uuid: Uuid, { force, undefine }: Stopping, wait?: Wait): Step[] {
  const running = host.sysfs.running(uuid);
  const file = undefine ? definitionToRemove(host, uuid, running) : undefined;
  if (file?.fault && !force) throw file.fault;
  const removal = file ? [undefineStep(host, file, force)] : [];
  if (!running) {
    if (!file) throw notRunning(uuid);
    return removal;
  }
  const device = file && isReadable(file) && runsAs(file, running) ? file : plainDevice(running);
  return [stopStep(host, device, force, { evenIfInUse: force, wait }), ...removal];
}

/** A vGPU that is not stored as auto had a GPU instance made for it, which goes with it. The device is stopped either way. */
async function destroyEmptiedInstances(host: Host, stopped: readonly RunningDevice[]): Promise<void> {
  const addresses = stopped.flatMap((device) => {
    const address = gpuOfParent(host, device.parent);
    const isAuto = (): boolean =>
      host.config.find(device).some((file) => isReadable(file) && file.definition.start === 'auto');
    return address && ownInstances(host, address).length > 0 && !isAuto() ? address : [];
  });
  for (const address of unique(addresses)) {
    const [failure] = await failuresOf(() => destroyLeftovers(host, address));
    if (failure) {
      host.log.warn(`${failure.reason}\n\`mdevctl gpu release --unused -p ${address}\` destroys them later.`);
    }
  }
}

export async function stopOne(host: Host, uuid: Uuid, stopping: Stopping): Promise<void> {
  const running = await host.locks.withDevice(uuid, async () => {
    const device = host.sysfs.running(uuid);
    await carryOut(host, stoppingSteps(host, uuid, stopping));
    return device;
  });
  await destroyEmptiedInstances(host, running ? [running] : []);
}

/** With `unused`, those that VMs hold are passed over. Otherwise one wait serves for them all. */
export async function stopAll(
  host: Host,
  parent: ParentName | undefined,
  unused: boolean,
  stopping: Stopping,
): Promise<void> {
  const wait = new Wait(host.log);
  const devices = runningUnder(host, parent);
  const uuids = devices.map(({ uuid }) => uuid);
  const failed = await carryOutEach(host, uuids, (uuid) => {
    if (!host.sysfs.running(uuid)) return [];
    const holders = unused ? host.sysfs.usage().obstacle(uuid) : undefined;
    if (holders === undefined) return stoppingSteps(host, uuid, stopping, wait);
    host.log.notice(`Passing over ${uuid}, which is in use by ${holders}`);
    return [];
  });
  await destroyEmptiedInstances(host, devices);
  noteFunctionsPassedOver(host, parent, '`mdevctl gpu release` and `gpu clear` remove');
  if (failed > 0) throw new Failure(`${counted(failed, 'device')} could not be stopped`);
}
