/** A mediated device may be a vGPU whose GPU must first be put into its stored mode, and given an instance for it. */
import type { Device } from '../../common/device';
import { groupBy } from '../../common/group';
import type { ParentName, PciAddress, Uuid } from '../../common/names';
import { paramsIn } from '../../common/vgpu';
import { awaitOtherRuns } from '../../gpu/drivers/nvidia/sriov-manage';
import { Inventory } from '../../gpu/inventory';
import type { Gpu } from '../../gpu/model';
import { observe } from '../../gpu/observe';
import { layoutForAdding } from '../../gpu/plan/additions';
import { type Plan, problemsOf } from '../../gpu/plan/changes';
import { isOtherModel, isPlaced, type WantedVgpu } from '../../gpu/plan/layout';
import { plan } from '../../gpu/plan/plan';
import { asFailure } from '../../gpu/plan/problems';
import type { Host } from '../../host/host';
import { startStep } from '../device-steps';
import type { Step } from '../engine';
import type { GpuContext } from './functions';
import { gpuContext } from './job';
import { gpuOfParent } from './lookup';
import { PlanSteps } from './steps';

/** The GPU of a parent, if it has a file. */
function storedGpuOf(host: Host, parent: ParentName): PciAddress | undefined {
  const address = gpuOfParent(host, parent);
  return address && host.sysfs.hasParent(parent) && host.gpuStore.read(address)?.settings ? address : undefined;
}

/** Whether a parent is on a GPU whose stored mode makes `available_instances` say less than there is room for. */
export function underreportsRoom(host: Host, parent: ParentName): boolean {
  const address = storedGpuOf(host, parent);
  const { mixed = false, mig = false } = (address && host.gpuStore.read(address)?.settings) ?? {};
  return mixed || mig;
}

/** nvidia-smi is slow, so a GPU in one-size mode is looked at only if it would refuse the device as it is. */
export function gpuToPrepare(host: Host, { uuid, parent, definition }: Device): PciAddress | undefined {
  const address = storedGpuOf(host, parent);
  const needsIt =
    address && (underreportsRoom(host, parent) || host.sysfs.availableInstances(parent, definition.type) === 0);
  return needsIt && !host.sysfs.running(uuid) ? address : undefined;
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
  return needsGpus ? host.locks.withGpus(locked) : locked();
}

function wantedFor(gpu: Gpu, { uuid, parent, definition }: Device): WantedVgpu {
  const { type, start } = definition;
  const from = gpu.vgpus.find((vgpu) => vgpu.id === uuid && vgpu.parent === parent);
  return { id: uuid, parent, type, name: undefined, params: paramsIn(definition), start, runs: true, from, definition };
}

/** Whether the devices fit is left to the driver, which may have room that stopped vGPUs own. */
async function planFor(
  context: GpuContext,
  address: PciAddress,
  devices: readonly Device[],
): Promise<Plan | undefined> {
  const { host, smi, patience } = context;
  await awaitOtherRuns(host, patience.toolSeconds);
  const [gpu] = await observe(host, [new Inventory(host).at(address)], { smi });
  if (!gpu || isOtherModel(gpu)) return undefined;
  const wanted = devices.map((device) => wantedFor(gpu, device));
  const layout = layoutForAdding(gpu);
  const planned = plan(gpu, {
    ...layout,
    vgpus: [...layout.vgpus.filter(({ from }) => !wanted.some((each) => each.from === from)), ...wanted],
  });
  const [problem] = problemsOf(planned, 'needs-tool');
  if (problem) throw asFailure(problem);
  return planned;
}

export interface Preparation {
  /** They come before any of the devices is started. */
  readonly steps: readonly Step[];
  /** An old driver tells the places for instances only once MIG is on, so more is to be prepared after the steps. */
  readonly isPartial: boolean;
  startStep(device: Device, force: boolean): Step;
}

/** The caller holds the lock on the GPUs, unless it only wants to show the steps. */
export async function prepareFor(host: Host, devices: readonly Device[]): Promise<Preparation> {
  const context = gpuContext(host);
  const makers = new Map<PciAddress, PlanSteps>();
  const steps: Step[] = [];
  const addresses = new Map(
    host.gpuStore.addresses().length > 0 ? devices.map((device) => [device, gpuToPrepare(host, device)]) : [],
  );
  for (const [address, own] of groupBy(addresses.keys(), (device) => addresses.get(device))) {
    const planned = address && (await planFor(context, address, own));
    if (!address || !planned) continue;
    const maker = new PlanSteps(context, planned);
    makers.set(address, maker);
    steps.push(...(await maker.of('modes')), ...(await maker.of('instances')));
  }
  return {
    steps,
    isPartial: [...makers.values()].some(({ plan: { observeAgainAfter } }) => observeAgainAfter === 'modes'),
    startStep(device, force) {
      const address = addresses.get(device);
      const maker = address && makers.get(address);
      const change = maker?.plan.stages.additions.find((each) => each.action === 'start' && each.id === device.uuid);
      const plain = startStep(host, device, force);
      if (!maker || change?.action !== 'start' || !isPlaced(change.vgpu)) return plain;
      const { vgpu } = change;
      return { ...plain, perform: () => maker.vgpus.start(vgpu, change.placement, force) };
    },
  };
}

/** Prepares the GPUs of some devices, and keeps what it has done. The caller holds the lock on the GPUs. */
export async function prepareNow(host: Host, devices: readonly Device[]): Promise<Preparation> {
  for (let isFirst = true; ; isFirst = false) {
    const preparation = await prepareFor(host, devices);
    for (const step of preparation.steps) await step.perform();
    if (!preparation.isPartial || !isFirst) return preparation;
  }
}

/** The caller holds the locks that `withStartLocks` takes. A GPU stays in its stored mode even if the start fails. */
export async function startingStep(host: Host, device: Device, force: boolean): Promise<Step> {
  return (await prepareNow(host, [device])).startStep(device, force);
}

export async function startInPlace(host: Host, device: Device, force: boolean): Promise<void> {
  await (await startingStep(host, device, force)).perform();
}
