/** The devices that `list` shows. */
import {
  type Attribute,
  compareDevices,
  describeDevice,
  type DeviceId,
  plainDevice,
  type RunningDevice,
} from '../common/device';
import { attributeToJson, type DefinitionJson } from '../common/device-json';
import { failureWhile, Interrupted } from '../common/errors';
import { groupBy } from '../common/group';
import type { ParentName, Uuid } from '../common/names';
import { compareBytes } from '../common/text';
import type { Filter } from '../config/store';
import type { Entry } from '../config/stored-file';
import type { Host } from '../host/host';

export interface Listed extends DeviceId {
  readonly json: DefinitionJson;
}

export interface Listing {
  /** In order, a few of one parent at a time. It can be gone through only once. */
  readonly batches: Iterable<readonly [ParentName, readonly Listed[]]>;
  /** The remark that ends a device's line. Only a text listing asks, so JSON is spared the work. */
  remark(device: Listed): string;
}

/** Small enough for a batch to be collected as garbage while it is young, which is nearly free. */
const BATCH_SIZE = 100;

/** Goes through items that are sorted by parent. No batch is empty. */
function* inBatches<Item extends DeviceId>(
  items: readonly Item[],
  list: (item: Item) => Listed | undefined,
): Generator<[ParentName, Listed[]]> {
  let batch: Listed[] = [];
  for (const item of items) {
    const first = batch[0];
    if (first && (first.parent !== item.parent || batch.length === BATCH_SIZE)) {
      yield [first.parent, batch];
      batch = [];
    }
    const listed = list(item);
    if (listed) batch.push(listed);
  }
  if (batch[0]) yield [batch[0].parent, batch];
}

export function definedDevices({ config, sysfs }: Host, filter: Filter): Listing {
  return {
    batches: inBatches(config.entries(filter).sort(compareDevices), (entry) => {
      const json = config.jsonOrWarn(entry);
      return json && { uuid: entry.uuid, parent: entry.parent, json };
    }),
    remark({ uuid, parent, json }) {
      const running = sysfs.running(uuid);
      return running?.parent === parent && running.type === json.mdev_type ? ' (active)' : '';
    },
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
  const { sysfs, config, callouts } = host;
  // Scripts are asked in upstream's order. Without any, the sorted order saves sorting.
  const asks = callouts.hasCallouts();
  const found = filter.uuid ? [sysfs.running(filter.uuid) ?? []].flat() : sysfs.allRunning({ inDirectoryOrder: asks });
  const devices = filter.parent ? found.filter(({ parent }) => parent === filter.parent) : found;
  const attributes = new Map<Uuid, DefinitionJson['attrs']>();
  for (const device of asks ? devices : []) {
    attributes.set(device.uuid, (await currentAttributes(host, device)).map(attributeToJson));
  }

  const entries = new Map<ParentName, Map<Uuid, Entry>>();
  const sorted = [...groupBy(devices, ({ parent }) => parent)]
    .sort(([a], [b]) => compareBytes(a, b))
    .flatMap(([parent, group]) => {
      entries.set(
        parent,
        new Map(config.scan({ uuid: filter.uuid, parent }).entries.map((entry) => [entry.uuid, entry])),
      );
      return group.sort(compareDevices);
    });
  return {
    batches: inBatches(sorted, ({ uuid, parent, type }) => {
      const entry = entries.get(parent)?.get(uuid);
      const start = (entry && config.jsonOrWarn(entry)?.start) ?? 'manual';
      return { uuid, parent, json: { mdev_type: type, start, attrs: attributes.get(uuid) ?? [] } };
    }),
    remark: ({ uuid, parent }) => (entries.get(parent)?.has(uuid) ? ' (defined)' : ''),
  };
}
