/** `gpu take`: one transient vGPU, wherever there is room. */
import { Failure } from '../../common/errors';
import { isPciAddress, type VfioId } from '../../common/names';
import { quote, shellWord } from '../../common/text';
import { findType } from '../../common/type-names';
import { describeVgpu, PARAMS_ATTRIBUTE } from '../../common/vgpu';
import type { GpuEntry } from '../../gpu/inventory';
import type { InventoryVgpu } from '../../gpu/model';
import type { Asked, Want } from '../../gpu/plan/wants';
import type { Host } from '../../host/host';
import { type Claim, isSameOwner, type Owner, PENDING } from '../../sysfs/claims';
import type { Step } from '../engine';
import { claimStep, claimVgpus, withClaimLocks } from './claiming';
import { findPresentGpus } from './lookup';
import { endClaim, revocable, runningDevice } from './release';
import type { GpuContext } from './runner';

export interface Taken {
  readonly id: VfioId;
  /** Not there for a lease that its owner had already. */
  readonly undo?: () => Promise<void>;
}

/** Whether a claim is on what a want asks for. What the want leaves open does not count. */
export function satisfies(
  host: Host,
  claim: Claim,
  { vgpu, entry }: { vgpu: InventoryVgpu; entry?: GpuEntry },
  want: Asked,
): boolean {
  const { type, name = claim.typeName } = vgpu;
  const isType =
    type === undefined
      ? want.type.trim().toLowerCase() === entry?.card?.model
      : findType([{ id: type, name }], want.type, claim.id) !== undefined;
  const params = claim.params ?? host.sysfs.attribute(claim.id, PARAMS_ATTRIBUTE) ?? '';
  return isType && (want.gpu ?? entry?.address) === entry?.address && (want.params ?? params) === params;
}

/** Restarts an owner's grace. The command that made the vGPU can no longer take it back. */
export function renewalStep(host: Host, claim: Claim, owner: Owner): Step {
  const others = claim.claimants.filter((each) => !isSameOwner(each, owner));
  const step = claimStep(host, { ...claim, claimants: [...others, host.claims.claimant(owner)] });
  return {
    ...step,
    perform() {
      host.deviceNotes.add(claim.id, claim.type, { token: undefined });
      return step.perform();
    },
  };
}

export function hasMdevGpus({ sysfs }: Host): boolean {
  return sysfs.parents().some(isPciAddress);
}

export function takeVgpu(host: Host, want: Asked, ownerName: string | undefined): Promise<Taken> {
  const owner = ownerName === undefined ? undefined : { name: ownerName, isVm: false };
  let lease: VfioId | undefined;
  const before = async (context: GpuContext): Promise<Want[]> => {
    for (const claim of owner ? host.claims.of(owner) : []) {
      const device = claim.identity === PENDING ? undefined : runningDevice(host, claim);
      // A take or a release that was killed has left this, and the vGPU is made anew.
      if (!device) await endClaim(context, claim);
      else if (owner && satisfies(host, claim, device, want)) {
        await context.run.perform([renewalStep(host, claim, owner)]);
        lease = claim.id;
      } else {
        const params = claim.params ? ` with ${quote(claim.params)}` : '';
        throw new Failure(
          `the owner ${quote(ownerName ?? '')} has a lease on ${describeVgpu(device.vgpu)}${params}, on ${device.entry?.address}, and asks for another vGPU`,
          `An owner has one lease. \`mdevctl gpu release --owner ${shellWord(ownerName ?? '')}\` ends it.`,
          'in-use',
        );
      }
    }
    return lease ? [] : [want];
  };
  if (want.gpu) findPresentGpus(host, [want.gpu]);
  return withClaimLocks(
    host,
    () => hasMdevGpus(host),
    async () => {
      const [placement] = await claimVgpus(host, { owner, heedsOtherVms: true }, { before });
      if (placement) return { id: placement.id, undo: revocable(host, [placement]) };
      if (lease === undefined) throw new Error('a vGPU was neither made nor found');
      return { id: lease };
    },
  );
}
