/** Everything that can be known to go wrong before the first change is made. */
import { describeDevice, type Device, kindKey } from '../../common/device';
import { Failure, failureWhile } from '../../common/errors';
import { groupBy } from '../../common/group';
import { counted } from '../../common/text';
import { removalCommand } from '../../config/stored-file';
import type { Host } from '../../host/host';
import { absentParent, unknownType } from '../../sysfs/explain';
import { underreportsRoom } from '../gpu/device-start';
import type { Difference } from './differences';

function byKind(devices: readonly Device[]): [Device, ...Device[]][] {
  return [...groupBy(devices, kindKey).values()];
}

function unknownTypes({ sysfs, log }: Host, wanted: readonly Device[]): Failure[] {
  return byKind(wanted).flatMap(([device]) => {
    const { parent, definition } = device;
    if (sysfs.hasType(parent, definition.type)) return [];
    if (sysfs.hasParent(parent)) return [failureWhile(device.uuid, unknownType(sysfs, parent, definition.type))];
    log.warn(absentParent(sysfs, parent).message);
    return [];
  });
}

function doubleStarts(starts: readonly Device[]): Failure[] {
  return [...groupBy(starts, (device) => device.uuid)]
    .filter(([, devices]) => devices.length > 1)
    .map(([uuid, devices]) => {
      const parents = devices.map((device) => device.parent).join(' and ');
      return new Failure(
        `${uuid} is set to auto under ${parents}, but can run only once`,
        'Set all but one to manual.',
      );
    });
}

function shortages({ sysfs }: Host, starts: readonly Device[], stops: readonly Device[]): Failure[] {
  return byKind(starts).flatMap((devices) => {
    const { parent, definition } = devices[0];
    const freed = stops.filter((device) => device.parent === parent);
    // sysfs does not say how many instances of one type a device of another makes way for. The kernel will decide.
    if (freed.some((device) => device.definition.type !== definition.type)) return [];
    const halfStarted = devices.filter((device) => sysfs.running(device.uuid)?.parent === parent);
    const room = (sysfs.availableInstances(parent, definition.type) ?? Infinity) + freed.length + halfStarted.length;
    if (devices.length <= room) return [];
    return new Failure(
      `too few instances: ${parent} has ${room} of ${definition.type} available, and ${devices.length} must start`,
      `Set some to manual, or stop others. \`mdevctl list -p ${parent}\` shows what runs there.`,
    );
  });
}

function unreadableFiles(changes: readonly Difference[], force: boolean): Failure[] {
  return changes.flatMap((change) => {
    if (!('file' in change) || !change.file.fault) return [];
    const { fault, bytes } = change.file;
    if (!bytes) {
      const advice = `A change to it could not be undone. Remove it first: \`${removalCommand(change)}\`.`;
      return [new Failure(fault.reason, advice)];
    }
    if (change.action === 'modify' || force) return [];
    return [new Failure(fault.reason, `Add --force to prune ${describeDevice(change)} all the same.`)];
  });
}

/** Reports every obstacle, so that one run is enough to learn of them all, and then throws if there was any. */
export function preflight(host: Host, wanted: readonly Device[], changes: readonly Difference[], force: boolean): void {
  const devicesTo = (action: 'start' | 'stop'): Device[] =>
    changes.flatMap((change) => (change.action === action ? [change.device] : []));
  const obstacles = [
    ...unknownTypes(host, wanted),
    ...doubleStarts(devicesTo('start')),
    // In mixed mode and under MIG, a type can fit though it shows no instance.
    ...shortages(
      host,
      devicesTo('start').filter(({ parent }) => !underreportsRoom(host, parent)),
      devicesTo('stop'),
    ),
    ...unreadableFiles(changes, force),
  ];
  for (const obstacle of obstacles) host.log.error(obstacle);
  if (obstacles.length > 0) throw new Failure(`found ${counted(obstacles.length, 'problem')}; nothing was changed`);
}
