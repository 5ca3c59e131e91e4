/** Works out the changes that make a host match a file. It only reads. */
import {
  compareDevices,
  describeDevice,
  type Device,
  type DeviceId,
  deviceKey,
  type RunningDevice,
  runsAs,
} from '../../common/device';
import type { Uuid } from '../../common/names';
import { sameDefinition } from '../../config/format';
import { isReadable, type StoredFile } from '../../config/stored-file';
import type { Host } from '../../host/host';

export type Difference = DeviceId &
  (
    | { readonly action: 'stop'; readonly device: Device }
    | { readonly action: 'undefine'; readonly file: StoredFile }
    | { readonly action: 'define'; readonly device: Device; readonly needsRestart: boolean }
    | { readonly action: 'modify'; readonly device: Device; readonly needsRestart: boolean; readonly file: StoredFile }
    | { readonly action: 'start'; readonly device: Device }
  );

type Running = Map<Uuid, RunningDevice>;

/** Takes the devices that it stops out of `running`. */
function planRemoval({ log }: Host, file: StoredFile, running: Running): Difference[] {
  const { uuid, parent } = file;
  const undefine: Difference = { action: 'undefine', uuid, parent, file };
  const current = running.get(uuid);
  if (current?.parent !== parent) return [undefine];
  if (!isReadable(file) || !runsAs(file, current)) {
    log.warn(`${describeDevice(file)} is left running: its type is not the one that its definition gives`);
    return [undefine];
  }
  running.delete(uuid);
  return [{ action: 'stop', uuid, parent, device: file }, undefine];
}

function planDefinition(
  device: Device,
  file: StoredFile | undefined,
  current: RunningDevice | undefined,
): Difference[] {
  const { uuid, parent, definition } = device;
  const runsHere = current?.parent === parent;
  if (!file) {
    const needsRestart = runsHere && (current.type !== definition.type || definition.attrs.length > 0);
    return [{ action: 'define', uuid, parent, device, needsRestart }];
  }
  if (isReadable(file) && sameDefinition(file.definition, definition)) return [];
  // The start mode means nothing to a device that runs.
  const runsAsBefore = isReadable(file) && sameDefinition({ ...file.definition, start: definition.start }, definition);
  return [{ action: 'modify', uuid, parent, device, file, needsRestart: runsHere && !runsAsBefore }];
}

function planStart({ sysfs, unfinished, log }: Host, device: Device, current: RunningDevice | undefined): Difference[] {
  const { uuid, parent, definition } = device;
  if (definition.start !== 'auto' || !sysfs.hasParent(parent)) return [];
  if (!current || (runsAs(device, current) && unfinished.has(uuid))) {
    return [{ action: 'start', uuid, parent, device }];
  }
  if (current.parent !== parent) log.warn(`${uuid} is not started on ${parent}, as it is running on ${current.parent}`);
  return [];
}

/** Removals come first: they free the instances, and the vendors' resources, that new devices may need. */
export function findDifferences(
  host: Host,
  wanted: readonly Device[],
  prune: boolean,
  isElsewhere: (device: DeviceId) => boolean,
): Difference[] {
  const files = new Map(
    host.config
      .find()
      .filter((file) => !isElsewhere(file))
      .map((file) => [deviceKey(file), file]),
  );
  const running: Running = new Map(host.sysfs.allRunning().map((device) => [device.uuid, device]));
  const wantedKeys = new Set(wanted.map(deviceKey));
  const unnamed = [...files.values()].filter((file) => !wantedKeys.has(deviceKey(file))).sort(compareDevices);
  if (!prune) for (const { fault } of unnamed) if (fault) host.log.warn(fault.message);

  return [
    ...(prune ? unnamed.flatMap((file) => planRemoval(host, file, running)) : []),
    ...wanted.flatMap((device) => planDefinition(device, files.get(deviceKey(device)), running.get(device.uuid))),
    ...wanted.flatMap((device) => planStart(host, device, running.get(device.uuid))),
  ];
}
