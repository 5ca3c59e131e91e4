/** The five changes to a device, each wrapped in its scripts. The caller holds the lock. */
import { type Device, plainDevice, type RunningDevice } from '../common/device';
import type { Revert } from '../config/changes';
import { isReadable, type StoredFile } from '../config/stored-file';
import type { Patience } from '../sysfs/lifecycle';
import type { Host } from '../host/host';

/** With `fromRunning`, the attributes are those that the device has now. */
export function defineDevice(host: Host, device: Device, force: boolean, fromRunning = false): Promise<Revert> {
  return host.callouts.around('define', device, force, async () => {
    const attrs = fromRunning ? await host.callouts.attributes(device) : device.definition.attrs;
    return host.config.create({ ...device, definition: { ...device.definition, attrs } });
  });
}

/** Without a file, the definition is created. */
export function modifyDevice(
  host: Host,
  file: StoredFile | undefined,
  device: Device,
  force: boolean,
): Promise<Revert> {
  return host.callouts.around('modify', device, force, () =>
    file ? host.config.replace(file, device.definition) : host.config.create(device),
  );
}

export async function undefineDevice(host: Host, file: StoredFile, force: boolean): Promise<Revert> {
  if (isReadable(file)) return host.callouts.around('undefine', file, force, () => host.config.remove(file));
  if (!force) throw file.fault;
  // Scripts cannot be called without a type.
  host.log.warn(`removing ${file.path} without calling scripts, as it cannot be read`);
  return host.config.remove(file);
}

export function startDevice(host: Host, device: Device, force: boolean, evenIfUnlisted = false): Promise<void> {
  return host.callouts.around('start', device, force, () => host.lifecycle.start(device, evenIfUnlisted));
}

export function stopDevice(host: Host, running: RunningDevice, force: boolean, patience?: Patience): Promise<void> {
  return host.callouts.around('stop', plainDevice(running), force, () => host.lifecycle.stop(running, patience));
}
