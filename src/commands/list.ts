import { lines } from '../common/text';
import { definedDevices, type Listed, type Listing, runningDevices } from '../operations/listings';
import { warnOfNearMiss } from '../operations/lookup';
import { declareCommand } from '../options/command';
import { dumpjson, parentValue, uuidValue } from '../options/shared';
import { attributeLines, jsonByParent, jsonDocument } from '../output/listing';

function* asText(listing: Listing, verbose: boolean): Generator<string> {
  const linesOf = (device: Listed): string[] => {
    const { mdev_type: type, start, attrs } = device.json;
    const line = `${device.uuid} ${device.parent} ${type} ${start}${listing.remark(device)}`;
    if (!verbose || attrs.length === 0) return [line];
    return [line, '  Attrs:', ...attributeLines(attrs).map((attribute) => `    ${attribute}`)];
  };
  for (const [, batch] of listing.batches) yield lines(batch.flatMap(linesOf));
}

function deviceToJson({ uuid, json }: Listed): object {
  // V8 would make a class for each UUID as the key of an object literal. It makes none without a prototype.
  const member = Object.create(null) as Record<string, object>;
  member[uuid] = json;
  return member;
}

function asJson({ batches }: Listing, aimedAtUuid: boolean): Iterable<string> {
  if (!aimedAtUuid) return jsonByParent(batches, deviceToJson);
  const matches = [...batches];
  const only = matches.length === 1 ? matches[0]?.[1][0] : undefined;
  return only ? [jsonDocument(only.json)] : jsonByParent(matches, deviceToJson);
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
    ['-d --dumpjson', 'Print all definitions as JSON'],
  ],
  async run(host, options) {
    warnOfNearMiss(host, options.parent, (gpu) => `\`mdevctl status -p ${gpu}\` lists its vGPUs.`);
    const listing = options.defined ? definedDevices(host, options) : await runningDevices(host, options);
    const pieces = options.dumpjson ? asJson(listing, options.uuid !== undefined) : asText(listing, options.verbose);
    for (const piece of pieces) host.output.print(piece);
  },
});
