/** All that is stored, as a host's file. It reads files and sysfs, and runs no tool. */
import { compareDevices, deviceKey } from '../common/device';
import { definitionToJson } from '../common/device-json';
import { Failure } from '../common/errors';
import { groupBy } from '../common/group';
import { isUuid } from '../common/names';
import { settingsToJson } from '../common/settings';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import { type GpuSettings, instancesToJson } from '../config/gpu-format';
import { isReadable } from '../config/stored-file';
import { driverOf } from '../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../gpu/inventory';
import { type InventoryVgpu, storedDevice } from '../gpu/model';
import type { Host } from '../host/host';
import { warnOfFaults } from './gpu/lookup';

/** Whether an entry of "vgpus" says all that its definition does, so that it need not be given twice. */
function isPlain({ definition, params }: InventoryVgpu): boolean {
  const { attrs = [] } = definition ?? {};
  return (
    attrs.length === 0 ||
    (attrs.length === 1 &&
      attrs[0]?.name === PARAMS_ATTRIBUTE &&
      attrs[0].value === params &&
      /^[ -~]{1,1000}$/.test(params))
  );
}

function listedVgpus({ vgpus }: GpuEntry): InventoryVgpu[] {
  return vgpus.filter(({ start, type }) => start === 'auto' && type !== undefined);
}

function gpuToJson(entry: GpuEntry, settings: GpuSettings): object {
  const { model, functions, mixed, mig, bind, instances, tuning = {} } = settings;
  const vgpus = listedVgpus(entry);
  const vgpuToJson = (vgpu: InventoryVgpu): object => {
    const { id, parent, type, name, params } = vgpu;
    // Empty parameters are given too, since what is not named would stay.
    return { id, parent: isUuid(id) ? parent : undefined, type, name, params: isPlain(vgpu) ? params : undefined };
  };
  const stillStored = instances.map((instance) => ({
    ...instance,
    vgpus: instance.vgpus.filter((id) => vgpus.some((vgpu) => vgpu.id === id)),
  }));
  return {
    match: entry.address,
    model,
    functions: functions || undefined,
    // Format 1 may hold MIG-backed types, which turn MIG on by themselves.
    ...(driverOf(model).features.hasModes && (mig ? { mig } : { mixed, ...(vgpus.length === 0 && { mig }) })),
    bind,
    ...settingsToJson(tuning),
    instances: instancesToJson(stillStored.filter((instance) => instance.vgpus.length > 0)),
    vgpus: vgpus.length > 0 ? vgpus.map(vgpuToJson) : undefined,
  };
}

/** `faults` are the files that could not be read, and so are missing from it. */
export function exportHost(host: Host): { json: object; faults: Failure[] } {
  const inventory = new Inventory(host);
  const entries = host.gpuStore.addresses().map((address) => inventory.at(address));
  const readable = entries.flatMap((entry) => (entry.file?.settings ? { entry, settings: entry.file.settings } : []));
  for (const { entry } of readable) warnOfFaults(host, { file: entry.file, unreadable: [] });
  const saidAlready = new Set(
    readable.flatMap(({ entry }) =>
      listedVgpus(entry)
        .flatMap((vgpu) => (isPlain(vgpu) ? (storedDevice(vgpu) ?? []) : []))
        .map(deviceKey),
    ),
  );
  const files = host.config.find().sort(compareDevices);
  const byParent = groupBy(
    files.filter(isReadable).filter((file) => !saidAlready.has(deviceKey(file))),
    ({ parent }) => parent,
  );
  const parents = [...byParent].map(
    ([parent, own]) => [parent, own.map(({ uuid, definition }) => ({ [uuid]: definitionToJson(definition) }))] as const,
  );
  return {
    json: {
      gpus: readable.map(({ entry, settings }) => gpuToJson(entry, settings)),
      definitions: parents.length > 0 ? [Object.fromEntries(parents)] : [],
    },
    faults: [
      ...[...entries.map(({ file }) => file), ...files].flatMap((file) =>
        file?.fault ? new Failure(file.fault.reason, file.fault.advice) : [],
      ),
      ...host.config.scan().unlistable.map(({ fault }) => fault),
    ],
  };
}
