/** The changes to a device as steps of a plan. Undoing one goes through the scripts of the opposite command. */
import type { CommandAction } from '../callouts/protocol';
import type { Change } from '../common/change';
import { asRunning, type Device, type DeviceId, plainDevice } from '../common/device';
import type { Revert } from '../config/changes';
import { isReadable, type StoredFile } from '../config/stored-file';
import type { Host } from '../host/host';
import { failuresOf, type Undo } from '../host/retry';
import { PENDING } from '../sysfs/claims';
import type { Patience } from '../sysfs/lifecycle';
import { defineDevice, modifyDevice, startDevice, stopDevice, undefineDevice } from './device';
import type { Step } from './engine';

function changeOf(action: CommandAction, { uuid, parent }: DeviceId): Change {
  return { action, id: uuid, parent };
}

/**
 * A file goes back whatever a script says, since this process may have its only copy.
 * `device` is what the scripts are told of. They cannot be called for a file that could not be read.
 */
function reverting(host: Host, action: CommandAction, device: Device | undefined, revert: Revert): Undo {
  return device ? () => host.callouts.around(action, device, true, revert) : revert;
}

function ifReadable(file: StoredFile): Device | undefined {
  return isReadable(file) ? file : undefined;
}

export function defineStep(host: Host, device: Device, force: boolean, fromRunning = false): Step {
  return {
    change: changeOf('define', device),
    perform: async () => reverting(host, 'undefine', device, await defineDevice(host, device, force, fromRunning)),
  };
}

export function modifyStep(host: Host, file: StoredFile, device: Device, force: boolean): Step {
  return {
    change: changeOf('modify', device),
    perform: async () => reverting(host, 'modify', ifReadable(file), await modifyDevice(host, file, device, force)),
  };
}

export function undefineStep(host: Host, file: StoredFile, force: boolean): Step {
  return {
    change: changeOf('undefine', file),
    perform: async () => reverting(host, 'define', ifReadable(file), await undefineDevice(host, file, force)),
  };
}

/** With `isClaimed`, a pending claim waits for it. Any other claim was for an earlier device with its UUID. */
export function startStep(host: Host, device: Device, force: boolean, isClaimed = false): Step {
  return {
    change: changeOf('start', device),
    async perform() {
      await startDevice(host, device, force);
      if (isClaimed) host.claims.confirm(device.uuid);
      else host.claims.remove(device.uuid);
      return (wait) => stopDevice(host, asRunning(device), force, { wait });
    },
  };
}

export function stopStep(host: Host, device: Device, force: boolean, patience?: Patience): Step {
  return {
    change: changeOf('stop', device),
    makesRoom: true,
    async perform() {
      const claim = host.claims.on(device.uuid, device.definition.type);
      await stopDevice(host, asRunning(device), force, patience);
      host.claims.remove(device.uuid);
      return async () => {
        if (claim) host.claims.write({ ...claim, identity: PENDING });
        await startStep(host, device, force, claim !== undefined).perform();
      };
    },
  };
}

/** A running device may have other attributes than its definition, and an undo must give it back those. */
export function exactStopStep(host: Host, device: Device, force: boolean): Step {
  return {
    ...stopStep(host, device, force),
    async perform() {
      let attrs: Device['definition']['attrs'] | undefined;
      const ask = async (): Promise<void> =>
        void (attrs = await host.callouts.reportedAttributes(plainDevice(asRunning(device))));
      const [failure] = await failuresOf(ask);
      if (failure) host.log.info(`An undo would start ${device.uuid} from its definition, as ${failure.reason}`);
      const definition = { ...device.definition, attrs: attrs ?? device.definition.attrs };
      return stopStep(host, { ...device, definition }, force).perform();
    },
  };
}
