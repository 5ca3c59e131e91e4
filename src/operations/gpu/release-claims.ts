/** Releases by owner, and by age. */
import { isUuid, type PciAddress, type VfioId } from '../../common/names';
import { oneLine } from '../../common/text';
import type { InventoryVgpu } from '../../gpu/model';
import { ownInstances } from '../../gpu/own-instances';
import type { Host } from '../../host/host';
import { type Claim, isSameOwner, type Owner } from '../../sysfs/claims';
import { destroyLeftovers, eachPastFailures, endClaim, runningDevice, withPatience } from './release';
import type { GpuContext } from './runner';

/** What becomes of a VM's claim on a device that is in use. Gives whether that is settled, and the device stays. */
function isLeftToHolder(host: Host, claim: Claim, vgpu: InventoryVgpu, owner: Owner): boolean {
  const usage = host.sysfs.usage();
  const heldBy = usage.likelyObstacle(claim.id);
  const successor =
    heldBy === undefined ? undefined : usage.holders(claim.id)?.find(({ vm }) => vm !== null && vm !== owner.name)?.vm;
  // A VM's own QEMU may take a moment to let go of a vGPU that was made for it.
  if (heldBy === undefined || (!successor && vgpu.start === undefined)) return false;
  host.log.notice(`Leaving ${claim.id} running, as it is in use by ${heldBy}`);
  if (successor) host.claims.write({ ...claim, claimants: [host.claims.claimant({ name: successor, isVm: true })] });
  return true;
}

async function releaseOne(context: GpuContext, id: VfioId, owner: Owner): Promise<void> {
  const { host } = context.drivers;
  // The claim may have ended during the wait for the lock, and the id may be another's by now.
  const claim = host.claims.read(id);
  if (!claim?.claimants.some((each) => isSameOwner(each, owner))) return;
  const others = claim.claimants.filter((each) => !isSameOwner(each, owner));
  if (others.some((each) => !host.claims.isPastGrace(each))) return host.claims.write({ ...claim, claimants: others });
  const vgpu = owner.isVm && claim.type !== undefined && isUuid(id) ? runningDevice(host, claim)?.vgpu : undefined;
  if (!vgpu || vgpu.start === 'auto' || !isLeftToHolder(host, claim, vgpu, owner)) await endClaim(context, claim);
}

/** It succeeds for an owner that has no claim, and then takes no lock. */
export function releaseOwner(host: Host, owner: Owner): Promise<void> {
  return eachPastFailures(host, host.claims.of(owner), ({ id }) =>
    withPatience(host, id, (context) => releaseOne(context, id, owner)),
  );
}

/** Ends the claims that are past the grace, and whose vGPUs nothing holds, and destroys the GPU instances that we have left empty. */
export async function releaseUnused(host: Host, gpu: PciAddress | undefined): Promise<void> {
  const { claims, sysfs, log } = host;
  const isUnused = (claim: Claim | undefined): claim is Claim => {
    if (!claim?.claimants.every((each) => claims.isPastGrace(each))) return false;
    const device = runningDevice(host, claim);
    const home = device ? device.entry?.address : claim.gpu;
    return (gpu === undefined || gpu === home) && (!device || sysfs.usage().likelyObstacle(claim.id) === undefined);
  };
  await eachPastFailures(host, claims.all().filter(isUnused), ({ id }) =>
    withPatience(host, id, async (context) => {
      const claim = claims.read(id);
      if (!isUnused(claim)) return;
      if (runningDevice(host, claim)) {
        log.notice(`Releasing ${id}, which ${oneLine(claim.claimants[0]?.name ?? '')} does not use`);
      }
      await endClaim(context, claim);
    }),
  );
  const addresses = gpu ? [gpu] : host.pci.cards().map(({ address }) => address);
  await eachPastFailures(
    host,
    addresses.filter((address) => ownInstances(host, address).length > 0),
    (address) => destroyLeftovers(host, address),
  );
}
