import { type Definition, describeDevice, type Device, plainDevice } from '../common/device';
import { Failure } from '../common/errors';
import { generateUuid, type Uuid } from '../common/names';
import { loadDefinition } from '../config/input';
import { requireReadable } from '../config/stored-file';
import type { Host } from '../host/host';
import { startInPlace, withStartLocks } from '../operations/gpu/device-start';
import { findOnly, notDefined, resolveType } from '../operations/lookup';
import { declareCommand, type Options } from '../options/command';
import { either, excludes, force, jsonfileValue, parentValue, typeValue, uuidValue } from '../options/shared';
import { alreadyRunning } from '../sysfs/explain';

const options = {
  uuid: { short: 'u', value: uuidValue('defined-uuids'), help: 'The device; without it, a UUID is made and printed' },
  parent: { short: 'p', value: parentValue, help: 'The parent' },
  type: { short: 't', value: typeValue, help: 'The type of a transient device, by id or by name' },
  jsonfile: { value: jsonfileValue, help: 'Start a transient device from this file (- for standard input)' },
  force,
} as const;

type Given = Options<typeof options>;

function definedDevice(host: Host, uuid: Uuid, { parent, type }: Given): Device | undefined {
  const file = findOnly(host, uuid, parent);
  const device = file && requireReadable(file);
  if (device && type !== undefined && resolveType(host, device.parent, type) !== device.definition.type) {
    throw new Failure(
      `${describeDevice(device)} is defined with the type ${device.definition.type}, not ${type}`,
      'Leave --type out, or change the definition with `mdevctl modify --type`.',
    );
  }
  return device;
}

function transientDevice(host: Host, uuid: Uuid, given: Given, definition: Definition | undefined): Device {
  const { parent, type } = given;
  if (parent !== undefined && definition) return { uuid, parent, definition };
  if (parent !== undefined && type !== undefined) {
    return plainDevice({ uuid, parent, type: resolveType(host, parent, type) });
  }
  const transient = 'A transient device needs --parent, with --type or --jsonfile.';
  if (given.uuid === undefined) throw new Failure(`cannot start a device on ${parent}: no type is given`, transient);
  if (definition) throw new Failure(`cannot start ${uuid}: no parent is given`, transient);
  const running = host.sysfs.running(uuid);
  const { reason, advice, kind } = running
    ? alreadyRunning(running, {
        parent,
        type: type === undefined ? undefined : resolveType(host, running.parent, type),
      })
    : notDefined(host, uuid, parent);
  throw new Failure(running ? `cannot start ${uuid}: ${reason}` : reason, `${advice}\n${transient}`, kind);
}

export const start = declareCommand({
  name: 'start',
  summary: 'Start a defined device, or a transient one',
  synopsis: '[-u UUID] [-p PARENT] [-t TYPE | --jsonfile FILE] [-f]',
  details: 'A transient device has no definition, and is gone once it is stopped.',
  options,
  rules: [either('uuid', 'parent'), excludes('jsonfile', 'type')],
  examples: [
    ['-u $UUID', 'Start a defined device'],
    ["-p 0000:3b:00.0 -t 'GRID T4-2Q'", 'Start a transient vGPU, and print its UUID'],
  ],
  async run(host, given) {
    const uuid = given.uuid ?? generateUuid();
    const definition = given.jsonfile === undefined ? undefined : loadDefinition(given.jsonfile, host.log);
    const parents = given.parent
      ? [given.parent]
      : () => host.config.scan({ uuid }).entries.map(({ parent }) => parent);
    await withStartLocks(host, uuid, parents, async () => {
      const defined = given.uuid === undefined || definition ? undefined : definedDevice(host, uuid, given);
      await startInPlace(host, defined ?? transientDevice(host, uuid, given, definition), given.force);
    });
    if (given.uuid === undefined) host.output.print(`${uuid}\n`);
  },
});
