import { type Attribute, type Definition, describeDevice, parseAttribute } from '../common/device';
import { attributeToJson } from '../common/device-json';
import { Failure } from '../common/errors';
import { counted } from '../common/text';
import { PARAMS_ATTRIBUTE, warnOfOddParams } from '../common/vgpu';
import { loadDefinition } from '../config/input';
import type { ReadableFile } from '../config/stored-file';
import { modifyDevice } from '../operations/device';
import type { Host } from '../host/host';
import { findOnly, requireFile, resolveType, warnIfAbsent } from '../operations/lookup';
import { modifyLive } from '../operations/modify-live';
import { declareCommand, type Options } from '../options/command';
import {
  excludes,
  force,
  indexValue,
  jsonfileValue,
  needs,
  parentValue,
  textValue,
  typeValue,
  uuidValue,
} from '../options/shared';
import { attributeLines } from '../output/listing';

const options = {
  uuid: { short: 'u', value: uuidValue('uuids', 'gpu modify'), required: true, help: 'The device' },
  parent: { short: 'p', value: parentValue, help: 'Its parent, if it is defined under several' },
  type: { short: 't', value: typeValue, help: 'Change the type, given by id or by name' },
  auto: { short: 'a', help: 'Start the device whenever its parent appears' },
  manual: { short: 'm', help: 'Start the device only when asked' },
  addattr: { value: textValue('NAME'), help: 'Add an attribute, at the end or at --index' },
  value: { value: textValue('VALUE'), help: 'The value for --addattr' },
  delattr: { help: 'Remove the last attribute, or the one at --index' },
  index: { short: 'i', value: indexValue, help: 'A position as `list -dv` shows it, from 0' },
  jsonfile: { value: jsonfileValue, help: 'Replace the definition with this file (- for standard input)' },
  live: { short: 'l', help: 'Give --jsonfile to the running device instead, through its callout script' },
  defined: { short: 'd', help: 'With --live, store the definition as well' },
  force,
} as const;

type Given = Options<typeof options>;

function editAttributes(file: ReadableFile, added: Attribute | undefined, given: Given): readonly Attribute[] {
  const { attrs } = file.definition;
  const { index, delattr } = given;
  if (index !== undefined && index > attrs.length - (delattr ? 1 : 0)) {
    throw new Failure(
      `index ${index} is out of range: ${describeDevice(file)} has ${counted(attrs.length, 'attribute')}`,
      attrs.length > 0 ? attributeLines(attrs.map(attributeToJson)).join('\n') : undefined,
    );
  }
  if (added) return attrs.toSpliced(index ?? attrs.length, 0, added);
  return delattr ? attrs.toSpliced(index ?? -1, 1) : attrs;
}

async function edit(host: Host, given: Given, added: Attribute | undefined): Promise<void> {
  const file = requireFile(host, given);
  const { uuid, parent, definition: before } = file;
  const definition: Definition = {
    type: given.type === undefined ? before.type : resolveType(host, parent, given.type),
    start: given.auto ? 'auto' : given.manual ? 'manual' : before.start,
    attrs: editAttributes(file, added, given),
  };
  await modifyDevice(host, file, { uuid, parent, definition }, given.force);
  if (definition.type !== before.type) warnIfAbsent(host, { uuid, parent, definition });
}

async function replace(host: Host, given: Given, definition: Definition): Promise<void> {
  const { uuid } = given;
  const file = findOnly(host, uuid, given.parent);
  const parent = file?.parent ?? given.parent;
  if (parent === undefined) {
    throw new Failure(`${uuid} is not defined`, 'Give --parent to define it from this file.', 'unknown-device');
  }
  await modifyDevice(host, file, { uuid, parent, definition }, given.force);
  warnIfAbsent(host, { uuid, parent, definition });
}

const CHANGES = ['auto', 'manual', 'addattr', 'delattr', 'jsonfile'] as const;

export const modify = declareCommand({
  name: 'modify',
  summary: 'Change a definition, or a running device',
  synopsis: '-u UUID [-p PARENT] [-t TYPE] [CHANGE] [-f]',
  details:
    'CHANGE is one of --auto, --manual, --addattr, --delattr and --jsonfile. ' +
    'Without --live, a running device takes the change at its next start.',
  options,
  rules: [
    (has) => (has('type') || CHANGES.some(has) ? undefined : `one of --type, --${CHANGES.join(', --')} is required`),
    ...CHANGES.map((change, position) => excludes(change, ...CHANGES.slice(position + 1))),
    excludes('jsonfile', 'type'),
    needs('addattr', 'value'),
    needs('value', 'addattr'),
    needs('index', 'addattr', 'delattr'),
    needs('live', 'jsonfile'),
  ],
  examples: [
    ['-u $UUID --auto', 'Start a device at every boot'],
    ['-u $UUID --addattr assign_adapter --value 5', 'Append an attribute'],
  ],
  run(host, given) {
    const { addattr, value, jsonfile } = given;
    const added = addattr === undefined || value === undefined ? undefined : parseAttribute(addattr, value);
    if (added?.name === PARAMS_ATTRIBUTE) warnOfOddParams(host.log, added.value);
    // Read before locking: a pipe may take its time.
    const definition = jsonfile === undefined ? undefined : loadDefinition(jsonfile, host.log);
    return host.locks.withDevice(given.uuid, () => {
      if (!definition) return edit(host, given, added);
      return given.live ? modifyLive(host, given, definition) : replace(host, given, definition);
    });
  },
});
