import type { Definition, RunningDevice } from '../common/device';
import { Failure } from '../common/errors';
import { generateUuid, type ParentName, type Uuid } from '../common/names';
import { shellWord } from '../common/text';
import { loadDefinition } from '../config/input';
import type { Host } from '../host/host';
import { defineAll, definingWork } from '../operations/define';
import { carryOut } from '../operations/engine';
import { withStartLocks } from '../operations/gpu/device-start';
import { resolveType, warnIfAbsent } from '../operations/lookup';
import { declareCommand, type Options } from '../options/command';
import { either, excludes, force, jsonfileValue, parentValue, typeValue, uuidValue } from '../options/shared';

const options = {
  uuid: { short: 'u', value: uuidValue('running-uuids'), help: 'The device; without it, a UUID is made and printed' },
  parent: { short: 'p', value: parentValue, help: 'The parent, which need not be present yet' },
  type: { short: 't', value: typeValue, help: 'The type, by id or by name' },
  auto: { short: 'a', help: 'Start the device whenever its parent appears' },
  jsonfile: { value: jsonfileValue, help: 'Take the definition from this file (- for standard input)' },
  start: { help: 'Start it now too, and store nothing if that fails' },
  all: { help: 'Define every running device that has no definition' },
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
  synopsis: '[-u UUID] [-p PARENT] [-t TYPE] [-a] [--jsonfile FILE] [--start | --all] [-f]',
  details: 'It never overwrites a definition.',
  options,
  rules: [
    either('uuid', 'parent', 'all'),
    excludes('jsonfile', 'type', 'auto'),
    excludes('all', 'uuid', 'type', 'jsonfile', 'start'),
  ],
  examples: [
    ['-p 0000:00:02.0 -t i915-GVTg_V5_4 --auto --start', 'Have a vGPU now and at every boot, and print its UUID'],
    ['-u $UUID', 'Define a running device as it is now'],
    ['--all --auto', 'Make all that runs now come back after a reboot'],
  ],
  async run(host, given) {
    if (given.all) return defineAll(host, given.parent, given.auto ? 'auto' : 'manual', given.force);
    const uuid = given.uuid ?? generateUuid();
    const running = given.jsonfile === undefined ? host.sysfs.running(uuid) : undefined;
    const parent = chooseParent(uuid, given, running);
    const definition =
      given.jsonfile === undefined
        ? fromOptions(host, parent, given, running)
        : loadDefinition(given.jsonfile, host.log);
    const device = { uuid, parent, definition };

    const defining = { force: given.force, start: given.start, fromRunning: running !== undefined };
    await withStartLocks(host, uuid, given.start ? [parent] : [], () =>
      carryOut(host, definingWork(host, device, defining)),
    );
    if (given.uuid === undefined) host.output.print(`${uuid}\n`);
    warnIfAbsent(host, device);
  },
});
