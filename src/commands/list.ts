import type { Device } from '../common/device';
import { definitionToJson } from '../common/device-json';
import { lines } from '../common/text';
import { definedDevices, type Listing, runningDevices } from '../operations/listings';
import { warnOfNearMiss } from '../operations/lookup';
import { declareCommand } from '../options/command';
import { dumpjson, parentValue, uuidValue } from '../options/shared';
import { attributeLines, batchesByParent, jsonByParent, jsonDocument } from '../output/listing';

function* asText(listing: Listing, verbose: boolean): Generator<string> {
  const linesOf = (device: Device): string[] => {
    const { type, start, attrs } = device.definition;
    const line = `${device.uuid} ${device.parent} ${type} ${start}${listing.remark(device)}`;
    if (!verbose || attrs.length === 0) return [line];
    return [line, '  Attrs:', ...attributeLines(attrs).map((attribute) => `    ${attribute}`)];
  };
  for (const [, batch] of batchesByParent(listing.devices)) yield lines(batch.flatMap(linesOf));
}

function deviceToJson({ uuid, definition }: Device): object {
  // V8 would make a class for each UUID as the key of an object literal. It makes none without a prototype.
  const json = Object.create(null) as Record<string, object>;
  json[uuid] = definitionToJson(definition);
  return json;
}

function asJson({ devices }: Listing, aimedAtUuid: boolean): Iterable<string> {
  if (!aimedAtUuid) return jsonByParent(batchesByParent(devices), deviceToJson);
  const matches = [...devices];
  const only = matches.length === 1 ? matches[0] : undefined;
  return only
    ? [jsonDocument(definitionToJson(only.definition))]
    : jsonByParent(batchesByParent(matches), deviceToJson);
}

export const list = declareCommand({
  name: 'list',
  summary: 'List running devices, or definitions',
  synopsis: '[-d] [-v] [-u UUID] [-p PARENT] [--dumpjson]',
  details: 'Each line gives the UUID, the parent, the type and the start mode.',
  options: {
    defined: { short: 'd', help: 'List definitions instead of running devices' },
    verbose: { short: 'v', help: 'Show attributes' },
    uuid: { short: 'u', value: uuidValue('uuids'), help: 'Only this device' },
    parent: { short: 'p', value: parentValue, help: 'Only the devices of this parent' },
    dumpjson,
  },
  examples: [
    ['-dv', 'List the definitions with their attributes'],
    ['-d --dumpjson', 'Print all definitions in the form that `mdevctl apply` reads'],
  ],
  async run(host, options) {
    warnOfNearMiss(host, options.parent);
    const listing = options.defined ? definedDevices(host, options) : await runningDevices(host, options);
    const pieces = options.dumpjson ? asJson(listing, options.uuid !== undefined) : asText(listing, options.verbose);
    for (const piece of pieces) host.output.print(piece);
  },
});
