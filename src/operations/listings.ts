/** The devices that `list` shows. */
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
import { failureWhile, Interrupted } from '../common/errors';
import type { Filter } from '../config/store';
import type { Host } from './host';

export interface Listing {
  /** Sorted. It can be gone through only once. */
  readonly devices: Iterable<Device>;
  /** The remark that ends a device's line. Only a text listing asks, so JSON is spared the work. */
  remark(device: Device): string;
}

export function definedDevices({ config, sysfs }: Host, filter: Filter): Listing {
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

export async function runningDevices(host: Host, filter: Filter): Promise<Listing> {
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
