/** Ends claims, and removes single vGPUs. */
import { Failure, failureWhile, kindOf } from '../../common/errors';
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import { driverOf, Drivers } from '../../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import type { InventoryVgpu, ObservedGpu } from '../../gpu/model';
import { observe, observeWithoutTools } from '../../gpu/observe';
import { ownInstances } from '../../gpu/own-instances';
import type { Plan } from '../../gpu/plan/changes';
import { deviceOf, leftAlone } from '../../gpu/plan/layout';
import { plan } from '../../gpu/plan/plan';
import { asFailure, unreadableFiles } from '../../gpu/plan/problems';
import { layoutWithout } from '../../gpu/plan/removals';
import type { Placement } from '../../gpu/plan/wants';
import { isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { failuresOf, type Undo } from '../../host/retry';
import { type Claim, GONE } from '../../sysfs/claims';
import { now } from '../../system/waiting';
import { stopStep } from '../device-steps';
import { attempt } from '../engine';
import { accepted, observeAndPlan } from './job';
import { withGpus } from './locking';
import { findVgpu, gpuOfParent } from './lookup';
import { type GpuContext, runPlans } from './runner';

function gpuOfDevice(host: Host, id: VfioId): PciAddress | undefined {
  const parent = isUuid(id) ? host.sysfs.running(id)?.parent : id;
  const address = parent && gpuOfParent(host, parent);
  return address && host.pci.card(address) ? address : undefined;
}

/** The device that a claim is on, if it is still there. */
export function runningDevice(
  host: Host,
  { id, type }: Pick<Claim, 'id' | 'type'>,
): { vgpu: InventoryVgpu; entry?: GpuEntry } | undefined {
  const inventory = new Inventory(host, isUuid(id) ? id : undefined);
  const address = gpuOfDevice(host, id);
  const entry = address && new Inventory(host).at(address);
  const parent = isUuid(id) ? host.sysfs.running(id)?.parent : undefined;
  const { vgpus } = entry?.kind ? entry : inventory.mediated(parent ? [parent] : []);
  const vgpu = vgpus.find((each) => each.id === id && each.type === type && each.running && each.claim);
  return vgpu && { vgpu, entry: entry?.kind && entry };
}

/** Observes some GPUs, with the tool only where a mode or a GPU instance may matter. */
export async function planAfresh(
  drivers: Drivers,
  addresses: readonly PciAddress[],
  planFor: (gpu: ObservedGpu) => Plan,
): Promise<Plan[]> {
  const { host } = drivers;
  const entries = addresses.map((address) => new Inventory(host).at(address));
  const isPlain = ({ file, vgpus }: GpuEntry): boolean =>
    file?.settings !== undefined &&
    !file.settings.mig &&
    !file.settings.mixed &&
    vgpus.every(({ running, start }) => running || start !== 'auto');
  return entries.every(isPlain)
    ? observeWithoutTools(host, entries).map(planFor)
    : observeAndPlan(drivers, entries, planFor);
}

/** Only under MIG is the tool needed, to destroy an instance that is left empty. */
function mayBeUnderMig(host: Host, { address, card, file }: GpuEntry, vgpu: InventoryVgpu | undefined): boolean {
  const settings = file?.settings;
  if (settings?.mig === true || ownInstances(host, address).length > 0) return true;
  return vgpu !== undefined && !settings && driverOf(card?.model).hasGpuInstance(host, vgpu);
}

/** Without a vGPU, it destroys only the instances that an earlier removal has left. */
async function removeFrom(
  context: GpuContext,
  entry: GpuEntry,
  vgpu: InventoryVgpu | undefined,
  undefine = false,
): Promise<void> {
  const { drivers } = context;
  const needsTool = mayBeUnderMig(drivers.host, entry, vgpu);
  const planFor = (gpu: ObservedGpu): Plan => {
    if (!vgpu && isUnknown(gpu.instances)) {
      throw new Failure(
        `cannot destroy the empty instances of ${gpu.address}: ${gpu.instances.unknown}`,
        'Run this again once that is mended.',
        'driver',
      );
    }
    return accepted(plan(gpu, layoutWithout(gpu, vgpu?.id, undefine)));
  };
  const gpus = needsTool ? await observe(drivers, [entry], 'brief') : observeWithoutTools(drivers.host, [entry]);
  await runPlans(context, { planFor }, gpus.map(planFor));
}

async function removeLeftovers(context: GpuContext, address: PciAddress): Promise<void> {
  const { host } = context.drivers;
  if (ownInstances(host, address).length > 0) await removeFrom(context, new Inventory(host).at(address), undefined);
}

/** Takes the locks itself. */
export function destroyLeftovers(host: Host, address: PciAddress): Promise<void> {
  return withGpus(host, (lockHost) =>
    attempt(host, (run) => removeLeftovers({ drivers: new Drivers(host), run, lockHost }, address)),
  );
}

/** Removes all that was made for a claim, and then the claim. A stored auto vGPU, and a function without a type, stay. */
export async function endClaim(context: GpuContext, claim: Claim): Promise<void> {
  const { host } = context.drivers;
  const { id, gpu } = claim;
  const { vgpu, entry } = runningDevice(host, claim) ?? {};
  if (!vgpu) await (gpu && removeLeftovers(context, gpu));
  else if (vgpu.type !== undefined && vgpu.start !== 'auto') {
    const device = deviceOf(leftAlone({ ...vgpu, heldBy: null }));
    if (entry) await removeFrom(context, entry, vgpu);
    else if (device) await context.run.perform([stopStep(host, device, false)]);
  }
  const forget = (): Promise<Undo> => {
    const left = host.claims.read(id);
    host.claims.remove(id);
    return Promise.resolve(() => left && host.claims.write(left));
  };
  await context.run.perform([{ change: { action: 'release', id, parent: id }, isQuiet: true, perform: forget }]);
}

/** The wait for a VM that is shutting down must not keep every other command waiting too, so it comes between two tries. */
export async function withPatience(
  host: Host,
  id: VfioId,
  work: (context: GpuContext) => Promise<void>,
): Promise<void> {
  const once = (): Promise<void> =>
    withGpus(host, async (lockHost) => {
      if (isUuid(id)) await lockHost();
      await attempt(host, (run) => work({ drivers: new Drivers(host), run }));
    });
  try {
    await once();
  } catch (error) {
    if (kindOf(error) !== 'in-use') throw error;
    await host.lifecycle.awaitRelease(id).catch((cause: unknown) => {
      throw failureWhile(`cannot release ${id}`, cause);
    });
    await once();
  }
}

/** `gpu release ID`. */
export function releaseVgpu(host: Host, id: VfioId, undefine: boolean): Promise<void> {
  return withPatience(host, id, async (context) => {
    const old = host.claims.read(id);
    const isUnfinished =
      old &&
      old.identity === GONE &&
      !new Inventory(host).gpus().some(({ vgpus }) => vgpus.some((each) => each.id === id && each.running));
    if (isUnfinished && !undefine) return endClaim(context, old);
    const { entry, vgpu } = findVgpu(host, id);
    if (entry.kind && vgpu.type === undefined) {
      if (old && vgpu.claim && !undefine) return endClaim(context, old);
      throw new Failure(
        `${id} cannot be removed alone: the functions of ${entry.address} come and go together`,
        `\`mdevctl gpu set -p ${entry.address} --functions N\` changes their number.`,
      );
    }
    const [fault] = undefine ? unreadableFiles(entry) : [];
    if (fault) throw asFailure(fault);
    if (!undefine && !vgpu.running) {
      throw new Failure(`${id} is not running`, 'It is stored. --undefine forgets it.', 'unknown-device');
    }
    await removeFrom(context, entry, vgpu, undefine);
    host.claims.remove(id);
  });
}

/** Marks devices as handed out by this command, and gives what takes them back unless anyone has asked for them since. */
export function revocable(host: Host, placements: readonly Pick<Placement, 'id' | 'type'>[]): () => Promise<void> {
  const token = `${process.pid} ${now()}`;
  for (const { id, type } of placements) host.deviceNotes.add(id, type, { token });
  const revoke = async (context: GpuContext, { id, type }: Pick<Placement, 'id' | 'type'>): Promise<void> => {
    if (host.deviceNotes.read(id, type).token !== token) return;
    const claim = host.claims.on(id, type);
    if (claim) return endClaim(context, claim);
    const address = gpuOfDevice(host, id);
    const entry = address && new Inventory(host).at(address);
    const vgpu = entry?.vgpus.find(
      (each) => each.id === id && each.type === type && each.running && each.start === undefined,
    );
    if (entry && vgpu) await removeFrom(context, entry, vgpu);
  };
  return () =>
    host.interrupts.shielded(() =>
      eachPastFailures(host, placements, (each) => withPatience(host, each.id, (context) => revoke(context, each))),
    );
}

/** Carries on past a failure, and then throws. */
export async function eachPastFailures<Item>(
  { log }: Host,
  items: readonly Item[],
  work: (item: Item) => Promise<void>,
): Promise<void> {
  const failures: Failure[] = [];
  for (const item of items) failures.push(...(await failuresOf(() => work(item))));
  const last = failures.pop();
  for (const failure of failures) log.error(failure);
  if (last) throw last;
}
