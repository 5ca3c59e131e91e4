/** Starts mediated devices. One that is a vGPU of a stored GPU may need a mode, a GPU instance or a placement first. */
import { describeDevice, type Device } from '../../common/device';
import { Failure } from '../../common/errors';
import { groupBy } from '../../common/group';
import type { ParentName, PciAddress, Uuid } from '../../common/names';
import { hasSettings } from '../../common/settings';
import { someOf } from '../../common/text';
import { Drivers } from '../../gpu/drivers/index';
import { Inventory } from '../../gpu/inventory';
import { layoutForDevices } from '../../gpu/plan/additions';
import { problemsOf } from '../../gpu/plan/changes';
import { plan } from '../../gpu/plan/plan';
import type { Host } from '../../host/host';
import { startStep } from '../device-steps';
import { attempt, type Work } from '../engine';
import type { GpuJob } from './job';
import { withGpus } from './locking';
import { gpuOfParent, refuseIfStopped } from './lookup';
import { runJob } from './runner';

/** The GPU of a parent, if it has a file that is for this card. */
function storedGpuOf(host: Host, parent: ParentName): PciAddress | undefined {
  const address = gpuOfParent(host, parent);
  const model = address && host.sysfs.hasParent(parent) ? host.gpuStore.read(address)?.settings?.model : undefined;
  return model !== undefined && model === (address && host.pci.card(address)?.model) ? address : undefined;
}

/** Whether a parent is on a GPU whose stored mode makes `available_instances` say less than there is room for. */
export function underreportsRoom(host: Host, parent: ParentName): boolean {
  const address = storedGpuOf(host, parent);
  const { mixed = false, mig = false } = (address && host.gpuStore.read(address)?.settings) ?? {};
  return mixed || mig;
}

/** The GPU whose planner has a say. It has none in one-size mode where the driver's own answer settles the matter. */
export function gpuToPlanFor(host: Host, { uuid, parent, definition }: Device, isAuto = false): PciAddress | undefined {
  const address = storedGpuOf(host, parent);
  const available =
    address && !host.sysfs.running(uuid) ? host.sysfs.availableInstances(parent, definition.type) : undefined;
  if (!address || available === undefined) return undefined;
  if (underreportsRoom(host, parent)) return address;
  const isTuned = hasSettings(host.gpuStore.read(address)?.settings?.tuning);
  if (isAuto && available > 0 && !isTuned) return undefined;
  const { vgpus } = host.log.muted(() => new Inventory(host).at(address));
  // Some settings can be made only before the first vGPU starts.
  if (isTuned && !vgpus.some(({ running }) => running)) return address;
  // An empty GPU that lists no room may be in another mode than the stored one.
  if (available === 0) return vgpus.some(({ running }) => running) ? undefined : address;
  const auto = vgpus.filter(({ start }) => start === 'auto');
  const mayTakeReservedRoom = !auto.some(({ id }) => id === uuid) && auto.some(({ running }) => !running);
  return mayTakeReservedRoom ? address : undefined;
}

export function involvesStoredGpu(host: Host, parents: readonly ParentName[]): boolean {
  return parents.some((parent) => storedGpuOf(host, parent) !== undefined);
}

/** The device's lock, and before it that of the GPUs if one of `parents` is on a stored GPU. */
export function withStartLocks<Result>(
  host: Host,
  uuid: Uuid,
  parents: readonly ParentName[] | (() => ParentName[]),
  work: () => Promise<Result>,
): Promise<Result> {
  const locked = (): Promise<Result> => host.locks.withDevice(uuid, work);
  const needsGpus =
    host.gpuStore.addresses().length > 0 &&
    involvesStoredGpu(host, typeof parents === 'function' ? parents() : parents);
  return needsGpus ? withGpus(host, locked) : locked();
}

/** `leaving` are devices that will have been removed by the time that these start. */
export function deviceStartJob(host: Host, devices: readonly Device[], leaving?: readonly Uuid[]): GpuJob {
  const byGpu = groupBy(devices, ({ parent }) => gpuOfParent(host, parent));
  return {
    select: () => [...byGpu.keys()].flatMap((address) => (address ? new Inventory(host).at(address) : [])),
    planFor(gpu) {
      const planned = plan(gpu, layoutForDevices(gpu, byGpu.get(gpu.address) ?? [], leaving));
      const [problem] = problemsOf(planned, 'refused', 'needs-tool');
      if (!problem) return planned;
      // It is no PermanentFailure, as autostart tries again until another device has made room.
      const names = someOf(byGpu.get(gpu.address)?.map(describeDevice) ?? []);
      throw new Failure(`cannot start ${names}: ${problem.reason}`, problem.advice, problem.kind);
    },
  };
}

/** The caller holds the locks that `withStartLocks` takes. */
export function startingWork(host: Host, device: Device, force: boolean): Work {
  refuseIfStopped(host, device.parent);
  return (run) =>
    gpuToPlanFor(host, device)
      ? runJob({ drivers: new Drivers(host), run, force }, deviceStartJob(host, [device]))
      : run.perform([startStep(host, device, force)]);
}

export function startInPlace(host: Host, device: Device, force: boolean): Promise<void> {
  return attempt(host, startingWork(host, device, force));
}
