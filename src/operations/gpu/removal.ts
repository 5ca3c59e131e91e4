/** `gpu clear` and `gpu release`. */
import { Failure, failureWhile, Interrupted } from '../../common/errors';
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import { driverOf, Drivers } from '../../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import type { InventoryVgpu, ObservedGpu } from '../../gpu/model';
import { observe, observeWithoutTools } from '../../gpu/observe';
import type { Plan } from '../../gpu/plan/changes';
import { plan } from '../../gpu/plan/plan';
import { asFailure, unreadableFiles } from '../../gpu/plan/problems';
import { clearedLayout, layoutWithout } from '../../gpu/plan/removals';
import type { Host } from '../../host/host';
import { carryOut, type PlanOptions } from '../engine';
import { accepted } from './job';
import { withGpus } from './locking';
import { findGpus, findVgpu } from './lookup';
import { doJob, runPlans } from './runner';
import { type GpuOutcome, readableOnly } from './set';

export async function clearGpus(
  host: Host,
  addresses: readonly PciAddress[] | undefined,
  disable: boolean,
  options: PlanOptions,
): Promise<GpuOutcome> {
  let skipped: Failure[] = [];
  const select = (): GpuEntry[] => {
    const readable = readableOnly(findGpus(host, addresses));
    if (addresses && readable.skipped[0]) throw readable.skipped[0];
    ({ skipped } = readable);
    return readable.entries;
  };
  const outcome = await doJob(
    host,
    { select, planFor: (gpu) => accepted(plan(gpu, clearedLayout(gpu, disable))) },
    options,
  );
  return { ...outcome, skipped };
}

/** Only then is the tool needed, to destroy an instance that is left empty. */
function mayBeUnderMig(host: Host, { card, file }: GpuEntry, vgpu: InventoryVgpu): boolean {
  return file?.settings?.mig === true || driverOf(card?.model).hasGpuInstance(host, vgpu);
}

/** The caller holds the lock on the GPUs. */
async function release(host: Host, id: VfioId, undefine: boolean, owner: string | undefined): Promise<void> {
  const { entry, vgpu } = findVgpu(host, id);
  const { address } = entry;
  // The lease may have ended during the wait, and the id may be another's by now.
  if (owner !== undefined && vgpu.owner !== owner) return;
  if (entry.kind && vgpu.type === undefined) {
    throw new Failure(
      `${id} cannot be removed alone: the functions of ${address} come and go together`,
      `\`mdevctl gpu set -p ${address} --functions N\` changes their number.`,
    );
  }
  const [fault] = undefine ? unreadableFiles(entry) : [];
  if (fault) throw asFailure(fault);
  if (!undefine && !vgpu.running) throw new Failure(`${id} is not running`, 'It is stored. --undefine forgets it.');
  const drivers = new Drivers(host);
  const planFor = (gpu: ObservedGpu): Plan => accepted(plan(gpu, layoutWithout(gpu, id, undefine)));
  const gpus = mayBeUnderMig(host, entry, vgpu)
    ? await observe(drivers, [entry], 'brief')
    : observeWithoutTools(host, [entry]);
  await carryOut(host, (run) => runPlans({ drivers, run }, { planFor }, gpus.map(planFor)));
}

/** With `owner`, it does nothing unless that still has the lease. */
export async function releaseVgpu(host: Host, id: VfioId, undefine: boolean, owner?: string): Promise<void> {
  // The wait for a VM that is shutting down must not keep every other command waiting too.
  if (isUuid(id) || findVgpu(host, id).vgpu.type !== undefined) {
    await host.lifecycle.awaitRelease(id).catch((error: unknown) => {
      throw failureWhile(`cannot release ${id}`, error);
    });
  }
  await withGpus(host, async (lockHost) => {
    // Only the commands that hold the GPUs' lock change a function, while any may change a mediated device.
    if (isUuid(id)) await lockHost();
    await release(host, id, undefine, owner);
  });
}

export function findLease(entries: readonly GpuEntry[], owner: string): InventoryVgpu | undefined {
  return entries.flatMap(({ vgpus }) => vgpus).find((vgpu) => vgpu.owner === owner);
}

/** There is nothing to do for an owner without a lease. */
export async function releaseLease(host: Host, owner: string, undefine: boolean): Promise<void> {
  const lease = findLease(new Inventory(host).gpus(), owner);
  if (!lease) return;
  try {
    await releaseVgpu(host, lease.id, undefine, owner);
  } catch (error) {
    if (error instanceof Interrupted || findLease(new Inventory(host).gpus(), owner)) throw error;
  }
}
