import { type Definition, describeDevice, type RunningDevice } from '../common/device';
import { Failure } from '../common/errors';
import { generateUuid, type ParentName, type Uuid } from '../common/names';
import { shellWord } from '../common/text';
import { loadDefinition } from '../config/input';
import { defineDevice } from '../operations/device';
import type { Host } from '../operations/host';
import { resolveType, warnIfAbsent } from '../operations/lookup';
import { declareCommand, type Options } from '../options/command';
import { either, excludes, force, jsonfileValue, parentValue, typeValue, uuidValue } from '../options/shared';

const options = {
  uuid: { short: 'u', value: uuidValue('running-uuids'), help: 'The device; without it, a UUID is made and printed' },
  parent: { short: 'p', value: parentValue, help: 'The parent, which need not be present yet' },
  type: { short: 't', value: typeValue, help: 'The type, by id or by name' },
  auto: { short: 'a', help: 'Start the device whenever its parent appears' },
  jsonfile: { value: jsonfileValue, help: 'Take the definition from this file (- for standard input)' },
  force,
} as const;

function chooseParent(uuid: Uuid, given: Options<typeof options>, running: RunningDevice | undefined): ParentName {
  if (given.parent !== undefined) return given.parent;
  if (running && given.type === undefined) return running.parent;
  const advice = 'Give --parent with --type or --jsonfile. --uuid alone works for a device that is running.';
  throw new Failure(`cannot define ${uuid}: no parent is given`, advice);
}

function fromOptions(
  host: Host,
  parent: ParentName,
  given: Options<typeof options>,
  running: RunningDevice | undefined,
): Definition {
  const type = given.type === undefined ? running?.type : resolveType(host, parent, given.type);
  if (type !== undefined) return { type, start: given.auto ? 'auto' : 'manual', attrs: [] };
  const advice = `Give --type or --jsonfile. \`mdevctl types -p ${shellWord(parent)}\` lists the types.`;
  throw new Failure(`cannot define a device on ${parent}: no type is given`, advice);
}

export const define = declareCommand({
  name: 'define',
  summary: 'Store the definition of a device',
  synopsis: '[-u UUID] [-p PARENT] [-t TYPE] [-a] [--jsonfile FILE] [-f]',
  details: 'It does not start the device, and never overwrites a definition.',
  options,
  rules: [either('uuid', 'parent'), excludes('jsonfile', 'type', 'auto')],
  examples: [
    ['-p 0000:00:02.0 -t i915-GVTg_V5_4 --auto', 'Define a vGPU that starts at boot, and print its UUID'],
    ['-u $UUID', 'Define a running device as it is now'],
  ],
  async run(host, given) {
    const uuid = given.uuid ?? (await generateUuid());
    const running = given.jsonfile === undefined ? host.sysfs.running(uuid) : undefined;
    const parent = chooseParent(uuid, given, running);
    const definition =
      given.jsonfile === undefined
        ? fromOptions(host, parent, given, running)
        : loadDefinition(given.jsonfile, host.log);
    const device = { uuid, parent, definition };

    await host.locks.withDevice(uuid, async () => {
      const [existing] = host.config.scan(device).entries;
      if (existing) {
        const advice = 'Change it with `mdevctl modify`, or remove it with `mdevctl undefine`.';
        throw new Failure(`${describeDevice(device)} is already defined, in ${existing.path}`, advice);
      }
      await defineDevice(host, device, given.force, running !== undefined);
    });
    if (given.uuid === undefined) host.output.print(`${uuid}\n`);
    warnIfAbsent(host, device);
  },
});
