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
import { groupBy } from '../common/group';
import { lines } from '../common/text';
import type { Filter } from '../config/store';
import { isReadable } from '../config/stored-file';
import { declareCommand } from './command';
import type { Host } from './host';
import { attributeLines, jsonByParent, jsonDocument } from './listing';
import { dumpjson, parentValue, uuidValue } from './options';

interface Listing {
  readonly devices: Device[];
  /** The remark that ends a device's line. Only a text listing asks, so JSON is spared the work. */
  remark(device: Device): string;
}

function definedDevices({ config, sysfs }: Host, filter: Filter): Listing {
  return {
    devices: config.findReadable(filter),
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
  const { sysfs, config, log } = host;
  const entries = new Map(config.scan(filter).entries.map((entry) => [deviceKey(entry), entry]));
  const devices: Device[] = [];
  for (const running of filter.uuid ? [sysfs.running(filter.uuid)] : sysfs.allRunning()) {
    if (!running || (filter.parent && running.parent !== filter.parent)) continue;
    const entry = entries.get(deviceKey(running));
    const file = entry && config.read(entry);
    if (file?.fault) log.warn(file.fault.message);
    const start = file && isReadable(file) ? file.definition.start : 'manual';
    const { uuid, parent, type } = running;
    devices.push({ uuid, parent, definition: { type, start, attrs: await currentAttributes(host, running) } });
  }
  return { devices, remark: (device) => (entries.has(deviceKey(device)) ? ' (defined)' : '') };
}

function asText(listing: Listing, verbose: boolean): string {
  return lines(
    listing.devices.flatMap((device) => {
      const { type, start, attrs } = device.definition;
      const line = `${device.uuid} ${device.parent} ${type} ${start}${listing.remark(device)}`;
      if (!verbose || attrs.length === 0) return [line];
      return [line, '  Attrs:', ...attributeLines(attrs).map((attribute) => `    ${attribute}`)];
    }),
  );
}

function asJson({ devices }: Listing, aimedAtUuid: boolean): string {
  const [first] = devices;
  if (aimedAtUuid && first && devices.length === 1) return jsonDocument(definitionToJson(first.definition));
  const toJson = ({ uuid, definition }: Device): object => ({ [uuid]: definitionToJson(definition) });
  const groups = [...groupBy(devices, (device) => device.parent)];
  return jsonByParent(groups.map(([parent, group]) => [parent, group.map(toJson)]));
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
    listing.devices.sort(compareDevices);
    host.output.print(
      options.dumpjson ? asJson(listing, options.uuid !== undefined) : asText(listing, options.verbose),
    );
  },
});
