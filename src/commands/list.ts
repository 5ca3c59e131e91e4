import {
  type Attribute,
  compareDevices,
  describeDevice,
  type Device,
  deviceKey,
  plainDevice,
  type RunningDevice,
  runsAs,
} from '../common/device';
import { definitionToJson } from '../common/device-json';
import { failureWhile, Interrupted } from '../common/errors';
import { lines } from '../common/text';
import type { Filter } from '../config/store';
import { declareCommand } from './command';
import type { Host } from './host';
import { attributeLines, batchesByParent, jsonByParent, jsonDocument } from './listing';
import { dumpjson, parentValue, uuidValue } from './options';

interface Listing {
  /** Sorted. It can be gone through only once. */
  readonly devices: Iterable<Device>;
  /** The remark that ends a device's line. Only a text listing asks, so JSON is spared the work. */
  remark(device: Device): string;
}

function definedDevices({ config, sysfs }: Host, filter: Filter): Listing {
  function* readInTurn(): Generator<Device> {
    for (const entry of config.entries(filter).sort(compareDevices)) {
      const file = config.readOrWarn(entry);
      if (file) yield file;
    }
  }
  return {
    devices: readInTurn(),
    remark: (device) => (runsAs(device, sysfs.running(device.uuid)) ? ' (active)' : ''),
  };
}

async function currentAttributes({ callouts, log }: Host, running: RunningDevice): Promise<Attribute[]> {
  try {
    return await callouts.attributes(plainDevice(running));
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    log.warn(failureWhile(`cannot get the attributes of ${describeDevice(running)}`, error).message);
    return [];
  }
}

async function runningDevices(host: Host, filter: Filter): Promise<Listing> {
  const { sysfs, config } = host;
  const entries = new Map(config.scan(filter).entries.map((entry) => [deviceKey(entry), entry]));
  const devices: Device[] = [];
  for (const running of filter.uuid ? [sysfs.running(filter.uuid)] : sysfs.allRunning()) {
    if (!running || (filter.parent && running.parent !== filter.parent)) continue;
    const entry = entries.get(deviceKey(running));
    const start = (entry && config.readOrWarn(entry)?.definition.start) ?? 'manual';
    const { uuid, parent, type } = running;
    devices.push({ uuid, parent, definition: { type, start, attrs: await currentAttributes(host, running) } });
  }
  devices.sort(compareDevices);
  return { devices, remark: (device) => (entries.has(deviceKey(device)) ? ' (defined)' : '') };
}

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
    const listing = options.defined ? definedDevices(host, options) : await runningDevices(host, options);
    const pieces = options.dumpjson ? asJson(listing, options.uuid !== undefined) : asText(listing, options.verbose);
    for (const piece of pieces) host.output.print(piece);
  },
});
