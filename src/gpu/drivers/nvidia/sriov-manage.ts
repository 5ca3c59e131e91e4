/** NVIDIA's sriov-manage, the only source of its functions. It lends the GPU to the kernel's stub, and may not give it back. */
import { Failure, failureWhile, PermanentFailure } from '../../../common/errors';
import { parsePciAddress, type PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import { retrying } from '../../../host/retry';
import { refusal, SEE_DMESG } from '../../../sysfs/explain';
import type { Card } from '../../../sysfs/pci';
import { describeHolders, processStatus } from '../../../system/processes';
import { NO_MMIO, STUB } from '../vfs';
import { callTool } from './tool';

export const NVIDIA = 'nvidia';

const CHECK_DAEMONS = 'Check `systemctl status nvidia-vgpud nvidia-vgpu-mgr`, and that no program is using the GPU.';

/** The driver is bound anew. This note has udev's helper pass over the events that come of that. */
async function disowningEvents<Result>(
  { notes, sysfs }: Host,
  address: PciAddress,
  work: () => Promise<Result>,
): Promise<Result> {
  notes.write(`${address}.rebind`, `${process.pid} 0 ${processStatus('self')?.startTime}\n`);
  try {
    return await work();
  } finally {
    notes.write(`${address}.rebind`, `0 ${sysfs.latestEvent() ?? 0}\n`);
  }
}

/** Functions that are there already have lost their driver with the GPU, and the tool would not bind them again. */
async function giveBack({ pci, log }: Host, address: PciAddress): Promise<void> {
  const found = pci.driver(address) ?? 'no driver';
  log.notice(`Binding ${address} to ${NVIDIA} again, as sriov-manage has left it on ${found}`);
  try {
    await pci.unbind(address);
    await pci.bind(address, NVIDIA).catch((error: unknown) => {
      if (pci.driver(address) !== NVIDIA) throw error;
    });
    if (pci.driver(address) !== NVIDIA) throw new Failure('the driver has not taken it', SEE_DMESG);
    for (const each of pci.card(address)?.functions ?? []) {
      if (pci.driver(each) === undefined) await pci.bind(each, NVIDIA);
    }
  } catch (error) {
    throw failureWhile(`sriov-manage broke off with ${address} on ${found}, and a rebind failed`, refusal('it', error));
  }
}

export function rebindToNvidia(host: Host, address: PciAddress): Promise<void> {
  return disowningEvents(host, address, () => giveBack(host, address));
}

/** Whether someone is turning this GPU's functions off just now. */
export function isBeingDisabled({ tools }: Host, address: PciAddress): boolean {
  const namesIt = (word: string): boolean => word === 'ALL' || parsePciAddress(word) === address;
  return tools.runsOf('sriov-manage').some((args) => args.includes('-d') && args.some(namesIt));
}

/** Two runs at once, or one beside nvidia-smi, fail each other. */
export async function awaitOtherRuns(host: Host, seconds: number): Promise<void> {
  const busy = (): Failure[] =>
    host.tools
      .runsOf('sriov-manage')
      .map(
        (args) =>
          new Failure(`\`sriov-manage ${args.join(' ')}\` is running`, 'Never end it. Try again once it is done.'),
      );
  const [failure] = await retrying(host, seconds, busy, {
    beforeWaiting: ([first]) => host.log.notice(`Waiting up to ${seconds} s, as ${first?.reason}`),
    longestPauseMs: 250,
  });
  if (failure) throw failure;
}

/** Its own manager always has the GPU open, and lets go when asked. */
export function describeClients({ sysfs }: Host): string {
  const clients = describeHolders(
    sysfs
      .usage()
      .nvidiaClients()
      .filter(({ command }) => command !== 'nvidia-vgpu-mgr'),
  );
  return clients === '' ? '' : `; the GPU is open in ${clients}`;
}

/** It can report success and do nothing, or fail when all is done, so sysfs is the judge. */
export async function runSriovManage(host: Host, { address }: Card, count: number): Promise<void> {
  const { pci } = host;
  await awaitOtherRuns(host, 0);
  const answer = await disowningEvents(host, address, async () => {
    const ended = await callTool(host, 'sriov-manage', [count > 0 ? '-e' : '-d', address]);
    const isLeftOnPfStub = [STUB, undefined].includes(pci.driver(address));
    if (isLeftOnPfStub && host.tools.runsOf('sriov-manage').length === 0) await giveBack(host, address);
    return ended;
  });
  const { account, status, advice, text } = answer;
  const isDone = Boolean(pci.card(address)?.functions.length) === count > 0 && pci.driver(address) === NVIDIA;
  if (advice !== undefined) throw new PermanentFailure(account, advice, 'driver');
  if (isDone) return;
  if (text.includes('unbindLock')) {
    const users =
      'Stop what has the GPU open, such as DCGM, nvidia-persistenced or nvidia-smi. `fuser -v /dev/nvidia*` lists them.';
    throw new Failure(account + describeClients(host), users, 'driver');
  }
  if (text.includes('Cannot allocate memory')) {
    throw new Failure(`${account}, which means that ${NO_MMIO.cause}`, NO_MMIO.advice, 'driver');
  }
  if (status !== 0) throw new Failure(account, CHECK_DAEMONS, 'driver');
  throw new Failure(
    `sriov-manage reported success, but ${count > 0 ? 'made no functions' : 'left the functions'}`,
    `${CHECK_DAEMONS} SR-IOV must be on in the firmware.`,
    'driver',
  );
}
