/** Enabling a GPU's functions, and waiting until its driver has taken them up. */
import { Failure, failureWhile, Hopeless, takeBack } from '../../common/errors';
import type { PciAddress } from '../../common/names';
import { counted } from '../../common/text';
import { now, sleep, Wait } from '../../system/waiting';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import type { Gpu } from './kind';
import { asGpu } from './kinds/index';
import { noSuchGpu } from './lookup';
import { refuseUnderVms } from './steps';

/** How long a command keeps trying, when it has no --wait to go by. */
export interface GpuPatience {
  readonly toolSeconds: number;
  readonly driverSeconds: number;
}

export const USUAL_PATIENCE: GpuPatience = { toolSeconds: 30, driverSeconds: 60 };

/** A driver need not take up every function. Once it has stopped adding them for so long, it is done. */
const SETTLING_MS = 2000;
const POLL_MS = 100;

export function lacksFunctions({ kind, functions }: Gpu): boolean {
  return kind.functions !== undefined && functions.length === 0;
}

export function readyPlaces(host: Host, gpu: Gpu): number {
  return gpu.kind.carver?.places(host, gpu).length ?? gpu.functions.length;
}

export function isReady(host: Host, gpu: Gpu): boolean {
  return !gpu.kind.functions || (gpu.functions.length > 0 && readyPlaces(host, gpu) === gpu.functions.length);
}

function lookAgain(host: Host, address: PciAddress): Gpu {
  const card = host.pci.card(address);
  const gpu = card && asGpu(host, card);
  if (!gpu) throw noSuchGpu(host, address);
  return gpu;
}

/** The caller holds the lock on the GPUs. Success is judged by sysfs: NVIDIA's tool can say either without cause. */
export async function enableFunctions(host: Host, { address }: Gpu, count: number, seconds: number): Promise<void> {
  const { pci, log } = host;
  const context = `cannot enable the functions of ${address}`;
  if (!pci.mayWrite(address, 'sriov_numvfs')) {
    throw new Hopeless(`${context}: permission denied`, 'Run this command as root.');
  }
  log.noticeOnce(`Enabling ${counted(count, 'function')} of ${address}`);
  const attempt = async (): Promise<Failure[]> => {
    const gpu = lookAgain(host, address);
    if (!lacksFunctions(gpu)) return [];
    const failures = await failuresOf(() => gpu.kind.functions?.setCount(host, gpu, count));
    return lacksFunctions(lookAgain(host, address)) ? failures : [];
  };
  const beforeWaiting = ([failure]: readonly Failure[]): void =>
    log.notice(`Trying again for up to ${seconds} s, as ${failure?.reason}`);
  const [failure] = await retrying(host, seconds, attempt, { beforeWaiting });
  if (failure) throw failureWhile(context, failure);
}

/** The driver's files can appear seconds after a function. */
export async function awaitFunctions(host: Host, address: PciAddress, seconds: number): Promise<void> {
  const wait = new Wait(host.log);
  let [ready, grewAt] = [0, now()];
  for (let gpu = lookAgain(host, address); !isReady(host, gpu); gpu = lookAgain(host, address)) {
    const count = readyPlaces(host, gpu);
    if (count > ready) [ready, grewAt] = [count, now()];
    const timeIsUp = wait.remainingMs(seconds) <= 0;
    if (ready > 0 && (timeIsUp || now() - grewAt > SETTLING_MS)) return;
    if (timeIsUp) {
      throw new Failure(
        `the driver offers no types on the functions of ${address}${seconds > 0 ? ` after the limit of ${seconds} s` : ''}`,
        '`mdevctl doctor` looks for why.',
      );
    }
    wait.announceIfLong(() => `the driver to take up the functions of ${address}`);
    await sleep(POLL_MS);
    await host.interrupts.check();
  }
}

/** The kernel changes the number only by way of 0, and removing a function that a VM holds blocks beyond SIGKILL. */
export async function changeFunctionCount(host: Host, address: PciAddress, count: number): Promise<void> {
  const gpu = lookAgain(host, address);
  const usage = host.sysfs.usage();
  refuseUnderVms(`change the number of functions of ${address}`, gpu.functions, (id) => usage.obstacle(id));
  const setCount = async (number: number): Promise<void> => gpu.kind.functions?.setCount(host, gpu, number);
  const before = gpu.functions.length;
  try {
    if (before > 0) await setCount(0);
    await setCount(count).catch(async (error: unknown) => {
      await takeBack(error, () => setCount(before));
      throw error;
    });
  } catch (error) {
    throw failureWhile(`cannot change the number of functions of ${address}`, error);
  }
}
