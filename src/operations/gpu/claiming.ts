/** Chooses vGPUs, records whom they are for, and makes them, all or none. */
import { type Failure, PartlyDone } from '../../common/errors';
import { unique } from '../../common/group';
import type { PciAddress } from '../../common/names';
import { oneLine } from '../../common/text';
import { Drivers } from '../../gpu/drivers/index';
import type { ObservedGpu } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { type Chosen, planChoice } from '../../gpu/plan/choose';
import type { Choice, Placement, Want } from '../../gpu/plan/wants';
import type { Host } from '../../host/host';
import { failuresOf } from '../../host/retry';
import { type Claim, type Owner, PENDING } from '../../sysfs/claims';
import { attempt, type Step } from '../engine';
import { chooseOnHost, type Choosing } from './choosing';
import { accepted } from './job';
import { withGpus } from './locking';
import { endClaim, planAfresh, runningDevice } from './release';
import { type GpuContext, runPlans } from './runner';

/** The claim is there before anything is made, so that it covers whatever a kill leaves. */
export function claimStep(host: Host, claim: Claim): Step {
  const { claims } = host;
  const { id } = claim;
  return {
    change: { action: 'claim', id, parent: id },
    isQuiet: true,
    perform() {
      const before = claims.read(id);
      claims.write(claim);
      return Promise.resolve(() => {
        // A vGPU that could not be removed again must keep its claim, or no release would find it.
        if (claim.identity === PENDING && runningDevice(host, claim)) return;
        if (before) claims.write(before);
        else claims.remove(id);
      });
    },
  };
}

/** A stored auto vGPU runs anyway, and needs no claim. */
function claimSteps(host: Host, owner: Owner, { gpu, id, type, name, params, start, isNamed }: Placement): Step[] {
  if (isNamed && start === 'auto') return [];
  const identity = type === undefined ? host.deviceNotes.identityOf(id, type) : PENDING;
  return [
    claimStep(host, {
      id,
      gpu,
      type,
      typeName: name,
      params: params ?? '',
      claimants: [host.claims.claimant(owner)],
      identity,
    }),
  ];
}

async function make(context: GpuContext, chosen: Chosen, owner: Owner | undefined): Promise<void> {
  const { drivers, run } = context;
  const { host } = drivers;
  const { placements, reclaimed } = chosen;
  const planFor =
    (choice: Choice) =>
    (gpu: ObservedGpu): Plan =>
      accepted(planChoice(gpu, choice, owner !== undefined));
  // A stale claim may have the very id that the new one needs, so its vGPU goes first.
  for (const claim of reclaimed.flatMap((id) => host.claims.read(id) ?? [])) {
    host.log.notice(
      `Taking the room of ${claim.id}, which the VM ${oneLine(claim.claimants[0]?.name ?? '')} has claimed and does not use`,
    );
    await endClaim(context, claim);
  }
  await run.perform(owner ? placements.flatMap((placement) => claimSteps(host, owner, placement)) : []);
  const job = { planFor: planFor({ placements, reclaimed: [] }) };
  const plans =
    reclaimed.length > 0
      ? await planAfresh(drivers, unique(placements.map(({ gpu }) => gpu)), job.planFor)
      : chosen.plans;
  await runPlans(context, job, plans);
}

export interface Claiming {
  /** What comes first in the same transaction. It gives the wants, and is called again for each try. */
  before(context: GpuContext): Promise<readonly Want[]>;
  after?(context: GpuContext): Promise<void>;
}

/**
 * The caller holds the lock on the GPUs, and on the host if mediated devices may be concerned.
 * If the driver refuses on one GPU, all is undone and the next is tried.
 */
export async function claimVgpus(
  host: Host,
  choosing: Omit<Choosing, 'wants'>,
  claiming: Claiming,
): Promise<readonly Placement[]> {
  const drivers = new Drivers(host);
  const avoided: PciAddress[] = [];
  for (let refusal: Failure | undefined; ;) {
    let chosen: Chosen | undefined;
    let isMade = false;
    const [failure] = await failuresOf(() =>
      attempt(host, async (run) => {
        const wants = await claiming.before({ drivers, run });
        chosen = wants.length > 0 ? await chooseOnHost(drivers, { ...choosing, wants }, avoided) : undefined;
        if (chosen) await make({ drivers, run }, chosen, choosing.owner);
        isMade = true;
        await claiming.after?.({ drivers, run });
      }),
    );
    if (!failure) return chosen?.placements ?? [];
    if (!chosen || isMade || failure instanceof PartlyDone) throw chosen ? failure : (refusal ?? failure);
    host.log.info(`Looking for another GPU, as ${failure.reason}`);
    refusal ??= failure;
    avoided.push(...chosen.placements.map(({ gpu }) => gpu));
  }
}

/** Takes the lock on the GPUs, and that on the host where any command may be changing one of the devices. */
export function withClaimLocks<Result>(
  host: Host,
  involvesMdevs: () => boolean,
  work: () => Promise<Result>,
): Promise<Result> {
  return withGpus(host, async (lockHost) => {
    if (involvesMdevs()) await lockHost();
    return work();
  });
}
