/** A GPU's VFs: their state, a change of their number, and the wait until the driver has taken them up. */
import { type Failure, failureWhile, PermanentFailure } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { counted } from '../../common/text';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import type { Card } from '../../sysfs/pci';
import { now, sleep, Wait } from '../../system/waiting';
import type { Gpu, Vfs } from '../model';
import { asFailure, underHolders } from '../plan/problems';
import type { GpuDriver, GpuKind } from './driver';

/** The kernel's driver for a PF whose VFs are made by someone else. */
export const STUB = 'pci-pf-stub';

/** What ENOMEM means when VFs are enabled. It has nothing to do with the host's RAM. */
export const NO_MMIO = {
  cause: "the firmware has left too little MMIO space for the BARs of this GPU's functions",
  advice:
    "Turn on above-4G decoding in the firmware, or add pci=realloc to the kernel's command line. On some consumer boards nothing helps.",
};

/** A driver need not take up every VF. Once it has stopped adding them for so long, it is done. */
const SETTLING_MS = 2000;
const POLL_MS = 100;

/** Holds the PF's own `sriov_drivers_autoprobe` while we have changed it. */
export function autoprobeNote(gpu: PciAddress): string {
  return `${gpu}.autoprobe`;
}

/** Says under which load of its driver a GPU was last seen with VFs. It goes when we turn them off ourselves. */
function enabledNote(gpu: PciAddress): string {
  return `${gpu}.enabled`;
}

/** For a command that changes a GPU. With this, VFs that someone takes away can be told from those that a reload has. */
export function noteEnabledVfs({ driverNotes, pci }: Host, { address, division, vfs }: Gpu): void {
  const load = division?.functions === 'all' && vfs.enabled.length > 0 ? pci.driverLoadId(address) : undefined;
  if (load && driverNotes.read(enabledNote(address)) !== load) driverNotes.write(enabledNote(address), load);
}

function wereDisabledByHand({ driverNotes, pci }: Host, { address, functions }: Card): boolean {
  const load = functions.length === 0 ? driverNotes.read(enabledNote(address)) : undefined;
  return load !== undefined && load === pci.driverLoadId(address);
}

export function observeVfs(
  host: Host,
  card: Card | undefined,
  kind: GpuKind | undefined,
  ready: readonly PciAddress[],
): Vfs {
  const { pci, notes } = host;
  const enabled = card?.functions ?? [];
  const hasNoTypes = kind?.vgpus === 'function';
  const unready =
    ready.length === enabled.length || kind?.functions === 'none'
      ? []
      : enabled.filter((each) => !ready.includes(each));
  const bindings = (hasNoTypes ? enabled : unready).map((address) => ({ address, ...pci.vfDriver(address) }));
  const awaited = hasNoTypes ? 0 : bindings.filter(({ driver }) => driver === card?.driver && driver !== STUB).length;
  return {
    total: card?.totalFunctions ?? 0,
    enabled,
    bindings,
    awaited,
    wereDisabledByHand: card !== undefined && wereDisabledByHand(host, card),
    isBindingUnfinished: hasNoTypes && card !== undefined && notes.has(autoprobeNote(card.address)),
  };
}

/** The driver's files can appear seconds after a VF. If they do not, the next observation of the GPU says why. */
export async function awaitVfs(
  host: Host,
  { kinds }: Pick<GpuDriver, 'kinds'>,
  address: PciAddress,
  seconds: number,
): Promise<void> {
  const wait = new Wait(host.log);
  for (let [known, grewAt] = [0, now()]; ;) {
    const card = host.pci.card(address);
    const kind = card && kinds.find((each) => each.matches(host, card));
    const ready = card && kind ? kind.read(host, card).ready : [];
    if (observeVfs(host, card, kind, ready).awaited === 0) return;
    if (ready.length > known) [known, grewAt] = [ready.length, now()];
    if (known > 0 && now() - grewAt > SETTLING_MS) return;
    if (known === 0 && wait.remainingMs(seconds) <= 0) {
      if (seconds > 0) host.log.notice(`The driver has not taken up ${address} within the limit of ${seconds} s`);
      return;
    }
    wait.announceIfLong(() => `the driver to take up the functions of ${address}`);
    await sleep(POLL_MS);
    await host.interrupts.check();
  }
}

/** A driver may refuse to enable or disable VFs for passing reasons, so `attempt` is repeated for so many seconds. */
export async function switchVfs(
  host: Host,
  address: PciAddress,
  seconds: number,
  attempt: (card: Card) => Promise<void>,
): Promise<void> {
  const once = (): Promise<void> => {
    const card = host.pci.card(address);
    if (!card) throw new PermanentFailure('it has gone', '`mdevctl doctor` looks for why.', 'unknown-device');
    return attempt(card);
  };
  const beforeWaiting = ([failure]: readonly Failure[]): void =>
    host.log.notice(`Trying again for up to ${seconds} s, as ${failure?.reason}`);
  const [failure] = await retrying(host, seconds, () => failuresOf(once), { beforeWaiting });
  if (failure) throw failure;
}

/** Removing or unbinding a function that a VM holds blocks beyond SIGKILL, so this looks once more. */
export function refuseIfHeld({ sysfs }: Host, doing: string, functions: readonly PciAddress[]): void {
  const usage = sysfs.usage();
  const [refusal] = underHolders(
    doing,
    functions.map((id) => ({ id, heldBy: usage.obstacle(id) ?? null })),
  );
  if (refusal) throw asFailure(refusal);
}

/** What every driver checks and says around `change`, which takes the number of VFs from `before` to `count`. */
export async function changeVfCount(
  host: Host,
  address: PciAddress,
  count: number,
  change: (before: number) => Promise<void>,
): Promise<void> {
  const before = host.pci.card(address)?.functions ?? [];
  const isRestart = count === before.length && count > 0;
  const doing = `${before.length === 0 ? 'enable' : count === 0 ? 'disable' : isRestart ? 'restart' : 'change the number of'} the functions of ${address}`;
  if (!host.pci.mayWrite(address, 'sriov_numvfs')) {
    throw new PermanentFailure(`cannot ${doing}: permission denied`, 'Run this command as root.');
  }
  refuseIfHeld(host, doing, before);
  if (before.length === 0) host.log.noticeOnce(`Enabling ${counted(count, 'function')} of ${address}`);
  else if (isRestart) host.log.notice(`Restarting the functions of ${address}`);
  else host.log.notice(`Changing the number of functions of ${address} from ${before.length} to ${count}`);
  if (count === 0) host.driverNotes.remove(enabledNote(address));
  await change(before.length).catch((error: unknown) => {
    throw failureWhile(`cannot ${doing}`, error);
  });
}
