import { asRunning, type Attribute, describeDevice, type Device, type RunningDevice } from '../common/device';
import { errorCode, Failure, isMissing, takeBack } from '../common/errors';
import { DEVICE_RELEASE_SECONDS } from '../common/limits';
import type { Log } from '../common/log';
import type { VfioId } from '../common/names';
import { quote } from '../common/text';
import type { Interrupts } from '../system/interrupts';
import { sleep, Wait } from '../system/waiting';
import type { DeviceNotes } from './device-notes';
import { alreadyRunning, findAbsence, noInstances, refusal, SEE_DMESG } from './explain';
import type { Kernel } from './kernel';
import type { Sysfs } from './sysfs';
import type { UnfinishedStarts } from './unfinished';

const RELEASE_POLL_MS = 200;

export interface LifecycleParts {
  readonly sysfs: Sysfs;
  readonly kernel: Kernel;
  readonly unfinished: UnfinishedStarts;
  readonly deviceNotes: DeviceNotes;
  readonly interrupts: Interrupts;
  readonly log: Log;
}

/** How a removal treats a VM that holds the device. */
export interface Patience {
  /** Risks a wait that nothing can end. */
  readonly evenIfInUse?: boolean;
  /** A wait that has begun already. */
  readonly wait?: Wait;
}

/** Brings devices into being and removes them. The caller holds the device's lock. */
export class Lifecycle {
  constructor(private readonly parts: LifecycleParts) {}

  /**
   * Leaves the device running with all its attributes, or not at all.
   * `evenIfUnlisted` is for NVIDIA's mixed mode, in which a type can fit though it shows no available instance.
   */
  async start(wanted: Device, evenIfUnlisted = false): Promise<void> {
    const { unfinished, deviceNotes, interrupts } = this.parts;
    const { uuid, definition } = wanted;
    const device = asRunning(wanted);
    await this.makeWayFor(device, evenIfUnlisted);
    deviceNotes.forget(uuid);
    if (definition.attrs.length > 0) unfinished.mark(uuid);
    await this.create(device);
    try {
      await interrupts.check();
      for (const attribute of definition.attrs) {
        await this.setAttribute(device, attribute);
        await interrupts.check();
      }
    } catch (error) {
      await takeBack(error, () => interrupts.shielded(() => this.stop(device)));
      throw error;
    }
    unfinished.clear(uuid);
  }

  async stop(device: RunningDevice, { evenIfInUse, wait }: Patience = {}): Promise<void> {
    const { sysfs, kernel, unfinished, deviceNotes, log } = this.parts;
    if (evenIfInUse) {
      const holders = sysfs.usage().obstacle(device.uuid);
      if (holders) log.notice(`Waiting for ${holders} to release ${device.uuid}. No signal can end this wait.`);
    } else {
      await this.awaitRelease(
        device.uuid,
        wait,
        ' `mdevctl stop --force` asks the VM for it, and waits without a limit.',
      );
    }
    try {
      await kernel.remove(device.uuid);
    } catch (error) {
      // A script may have stopped it already, or its parent may have gone.
      if (!isMissing(error) || sysfs.running(device.uuid)) throw refusal('to remove it', error);
    }
    unfinished.clear(device.uuid);
    deviceNotes.forget(device.uuid);
  }

  private async makeWayFor({ uuid, parent, type }: RunningDevice, evenIfUnlisted: boolean): Promise<void> {
    const { sysfs, unfinished, log } = this.parts;
    const running = sysfs.running(uuid);
    if (running) {
      if (running.parent !== parent || !unfinished.has(uuid)) throw alreadyRunning(running, { parent, type });
      log.warn(`an earlier start left ${describeDevice(running)} half configured; creating it again`);
      await this.stop(running);
    }
    const available = sysfs.availableInstances(parent, type);
    if (available || (available === 0 && evenIfUnlisted)) return;
    throw findAbsence(sysfs, parent, type) ?? noInstances(sysfs, parent, type);
  }

  private async create(device: RunningDevice): Promise<void> {
    const { sysfs, kernel, unfinished } = this.parts;
    try {
      await kernel.create(device);
    } catch (error) {
      unfinished.clear(device.uuid);
      const code = errorCode(error);
      if (code === 'EEXIST') {
        const running = sysfs.running(device.uuid);
        if (running) throw alreadyRunning(running, device);
        throw new Failure(
          'its UUID belongs to a device that is being created or removed just now',
          'Try again in a moment.',
        );
      }
      if (code !== 'ENOSPC' && code !== 'EUSERS') throw refusal(`to create a device of type ${device.type}`, error);
      const { reason, advice, kind } = noInstances(sysfs, device.parent, device.type);
      throw new Failure(reason, `${advice}\n${SEE_DMESG}`, kind);
    }
  }

  async setAttribute(device: RunningDevice, attribute: Attribute): Promise<void> {
    try {
      await this.parts.kernel.setAttribute(device, attribute);
    } catch (error) {
      const name = quote(attribute.name);
      // We could create the device, so EACCES here means a read-only attribute and not a lack of rights.
      if (isMissing(error) || ['EACCES', 'EISDIR'].includes(errorCode(error) ?? '')) {
        throw new Failure(
          `a device of type ${device.type} has no writable attribute ${name}`,
          `Check the name. \`mdevctl modify -u ${device.uuid} --delattr -i INDEX\` takes it out of a definition.`,
          'driver',
        );
      }
      throw refusal(`the value ${quote(attribute.value)} for the attribute ${name} of type ${device.type}`, error);
    }
  }

  /** Waits a little for a VM to let go. Several devices may share one `wait`, and so one limit. */
  async awaitRelease(id: VfioId, wait = new Wait(this.parts.log), moreAdvice = ''): Promise<void> {
    const { sysfs, interrupts } = this.parts;
    for (;;) {
      const holders = sysfs.usage().obstacle(id);
      if (holders === undefined) return;
      if (wait.remainingMs(DEVICE_RELEASE_SECONDS) <= 0) {
        throw new Failure(
          `it is still in use by ${holders} after the limit of ${DEVICE_RELEASE_SECONDS} s`,
          `Shut that VM down, or detach the device from it.${moreAdvice}`,
          'in-use',
        );
      }
      wait.announceIfLong(() => `${holders} to release ${id}`);
      await sleep(RELEASE_POLL_MS);
      await interrupts.check();
    }
  }
}
