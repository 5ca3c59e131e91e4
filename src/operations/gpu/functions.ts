/** Changing the number of a GPU's functions, and waiting until its driver has taken them up. */
import { type Failure, failureWhile, PermanentFailure, takeBack } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { counted } from '../../common/text';
import type { Binding } from '../../common/vgpu';
import { driverFor } from '../../gpu/drivers/index';
import type { NvidiaSmi } from '../../gpu/drivers/nvidia/smi';
import { bindFunctions } from '../../gpu/drivers/sriov';
import { observeVfs } from '../../gpu/observe';
import { asFailure, underHolders } from '../../gpu/plan/problems';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import { now, sleep, Wait } from '../../system/waiting';

/** How long a command keeps trying. */
export interface GpuPatience {
  readonly toolSeconds: number;
  readonly driverSeconds: number;
}

export const USUAL_PATIENCE: GpuPatience = { toolSeconds: 30, driverSeconds: 60 };

/** What all the steps of one command share. The caller holds the lock on the GPUs. */
export interface GpuContext {
  readonly host: Host;
  readonly smi: NvidiaSmi;
  readonly patience: GpuPatience;
}

/** A driver need not take up every function. Once it has stopped adding them for so long, it is done. */
const SETTLING_MS = 2000;
const POLL_MS = 100;

/** The driver's files can appear seconds after a function. If they do not, the next look at the GPU says why. */
export async function awaitFunctions({ host, patience }: GpuContext, address: PciAddress): Promise<void> {
  const wait = new Wait(host.log);
  for (let [known, grewAt] = [0, now()]; ;) {
    const card = host.pci.card(address);
    const driver = card && driverFor(host, card);
    const ready = card && driver ? driver.read(host, card).ready : [];
    if (observeVfs(host, { card, driver, ready }).awaited === 0) return;
    if (ready.length > known) [known, grewAt] = [ready.length, now()];
    if (known > 0 && now() - grewAt > SETTLING_MS) return;
    if (known === 0 && wait.remainingMs(patience.driverSeconds) <= 0) {
      if (patience.driverSeconds > 0) {
        host.log.notice(`The driver has not taken up ${address} within the limit of ${patience.driverSeconds} s`);
      }
      return;
    }
    wait.announceIfLong(() => `the driver to take up the functions of ${address}`);
    await sleep(POLL_MS);
    await host.interrupts.check();
  }
}

/** From none to `count`, or back. NVIDIA's tool fails for passing reasons, so it is tried again. */
async function switchFunctions(
  context: GpuContext,
  address: PciAddress,
  count: number,
  bind: Binding | undefined,
): Promise<void> {
  const { host, smi, patience } = context;
  const attempt = async (): Promise<void> => {
    const card = host.pci.card(address);
    const driver = card && driverFor(host, card);
    if (!card || !driver?.setFunctionCount) {
      throw new PermanentFailure('it has gone', '`mdevctl doctor` looks for why.');
    }
    // Someone else may have done it meanwhile.
    if (card.functions.length > 0 === count > 0 && host.tools.runsOf('sriov-manage').length === 0) return;
    await driver.setFunctionCount(host, card, count, bind);
  };
  const beforeWaiting = ([failure]: readonly Failure[]): void =>
    host.log.notice(`Trying again for up to ${patience.toolSeconds} s, as ${failure?.reason}`);
  try {
    const [failure] = await retrying(host, patience.toolSeconds, () => failuresOf(attempt), { beforeWaiting });
    if (failure) throw failure;
  } finally {
    smi.forgetAfterRebind(address);
  }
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

/** The kernel changes the number only by way of 0. If it fails, the number is as it was. */
export async function setFunctionCount(
  context: GpuContext,
  address: PciAddress,
  count: number,
  bind: Binding | undefined,
): Promise<void> {
  const { host } = context;
  const functionsNow = (): readonly PciAddress[] => host.pci.card(address)?.functions ?? [];
  const before = functionsNow();
  const doing = `${before.length === 0 ? 'enable' : count === 0 ? 'disable' : 'change the number of'} the functions of ${address}`;
  if (!host.pci.mayWrite(address, 'sriov_numvfs')) {
    throw new PermanentFailure(`cannot ${doing}: permission denied`, 'Run this command as root.');
  }
  refuseIfHeld(host, doing, before);
  if (before.length === 0) host.log.noticeOnce(`Enabling ${counted(count, 'function')} of ${address}`);
  else host.log.notice(`Changing the number of functions of ${address} from ${before.length} to ${count}`);
  try {
    if (before.length > 0) await switchFunctions(context, address, 0, undefined);
    if (count === 0) return;
    try {
      await switchFunctions(context, address, count, bind);
      if (bind !== undefined) await bindFunctions(host, address, functionsNow(), bind);
    } catch (error) {
      const goBack = async (): Promise<void> => {
        if (functionsNow().length > 0) await switchFunctions(context, address, 0, undefined);
        if (before.length > 0) await switchFunctions(context, address, before.length, undefined);
      };
      if (bind !== undefined || before.length > 0) await takeBack(error, () => host.interrupts.shielded(goBack));
      throw error;
    }
  } catch (error) {
    throw failureWhile(`cannot ${doing}`, error);
  }
}
