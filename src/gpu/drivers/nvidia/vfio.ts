/** NVIDIA's Ada, Hopper and later, and Ampere on newer kernels: a vGPU is a type that is set on a function. */
import { causeOf, errorCode, Failure, takeBack } from '../../../common/errors';
import { DEVICE_RELEASE_SECONDS } from '../../../common/limits';
import { parseAttributeName, type PciAddress } from '../../../common/names';
import { quote } from '../../../common/text';
import type { NamedType } from '../../../common/type-names';
import { nvidiaNumber, nvidiaType, PARAMS_ATTRIBUTE, type Vgpu } from '../../../common/vgpu';
import type { Host } from '../../../host/host';
import { refusal, SEE_DMESG } from '../../../sysfs/explain';
import type { Card } from '../../../sysfs/pci';
import { sleep, Wait } from '../../../system/waiting';
import { type GpuKind, type Listing, NO_LISTING } from '../driver';
import { MDEV, MDEV_PER_FUNCTION } from '../mdev';

const CURRENT = parseAttributeName('nvidia/current_vgpu_type');
const CREATABLE = 'nvidia/creatable_vgpu_types';
const BUSY_PAUSE_MS = 200;

/** Rows are `ID : NAME` or `NAME ID`, under a header or not. */
function parseCreatable(text: string): NamedType[] {
  return text.split('\n').flatMap((row) => {
    const { id, name } =
      (/^\s*(?<id>\d+)\s*:\s*(?<name>.*\S)/.exec(row) ?? /^\s*(?<name>\S.*?)[\s:]+(?<id>\d+)\s*$/.exec(row))?.groups ??
      {};
    return id === undefined ? [] : { id: nvidiaType(Number(id)), name };
  });
}

/** 0 for none, and undefined if the function is not ready or does not answer. */
function currentNumber({ sysfs }: Host, address: PciAddress): number | undefined {
  const text = sysfs.attribute(address, CURRENT);
  return text === undefined ? undefined : Number.parseInt(text) || 0;
}

/** Vacant functions show the same list, so the first that shows any will do. */
function list({ pci, log }: Host, functions: readonly PciAddress[]): Listing {
  const faults: string[] = [];
  for (const address of functions) {
    try {
      const text = pci.read(address, CREATABLE) ?? '';
      log.debug(`read ${JSON.stringify(text)} from ${CREATABLE} of ${address}`);
      const types = parseCreatable(text).map((type) => ({ ...type, isOffered: true }));
      if (types.length > 0) return { types, isWhole: false };
    } catch (error) {
      faults.push(causeOf(error));
    }
  }
  return { ...NO_LISTING, fault: faults[0] };
}

async function writeFunctionParams(host: Host, address: PciAddress, params: string): Promise<void> {
  try {
    await host.pci.write(address, PARAMS_ATTRIBUTE, params);
  } catch (error) {
    throw refusal(`the parameters ${quote(params)} for ${address}`, error);
  }
}

/** The list is not consulted: in mixed mode it hides types that fit. */
async function setType(host: Host, address: PciAddress, number: string): Promise<void> {
  const current = currentNumber(host, address);
  if (current === undefined) {
    throw new Failure('its function is not ready', '`mdevctl doctor` looks for why.', 'driver');
  }
  if (current !== 0) {
    throw new Failure(
      `its function has the type nvidia-${current}`,
      `\`mdevctl gpu release ${address}\` frees it.`,
      'in-use',
    );
  }
  host.deviceNotes.forget(address);
  try {
    await host.pci.write(address, CURRENT, number);
  } catch (error) {
    const { reason, advice } = refusal(`the type nvidia-${number}`, error);
    throw new Failure(reason, advice === SEE_DMESG ? `The GPU may have no room for it. ${advice}` : advice, 'driver');
  }
  if (currentNumber(host, address) !== Number(number)) {
    throw new Failure(`the driver took the type nvidia-${number}, but does not show it`, SEE_DMESG, 'driver');
  }
}

/** The driver refuses while a VM holds the vGPU, and is busy for a moment while one exits. */
export async function stopFunction(host: Host, address: PciAddress, wait = new Wait(host.log)): Promise<void> {
  for (let isFirstTry = true; currentNumber(host, address); isFirstTry = false) {
    if (!isFirstTry) {
      wait.announceIfLong(() => `the driver to let go of ${address}`);
      await sleep(BUSY_PAUSE_MS);
      await host.interrupts.check();
    }
    const isLastTry = wait.remainingMs(DEVICE_RELEASE_SECONDS) <= 0;
    try {
      await host.pci.write(address, CURRENT, '0');
    } catch (error) {
      if (errorCode(error) === 'EPERM') await host.lifecycle.awaitRelease(address, wait);
      if (isLastTry || !['EBUSY', 'EPERM'].includes(errorCode(error) ?? '')) throw refusal('to remove it', error);
    }
    if (isLastTry && currentNumber(host, address)) {
      throw new Failure('the driver still shows its type', SEE_DMESG, 'driver');
    }
  }
  host.unfinished.clear(address);
  host.deviceNotes.forget(address);
}

/** Leaves the vGPU running with its parameters, or not at all. */
export async function startFunction(host: Host, address: PciAddress, { type, params }: Vgpu): Promise<void> {
  const { unfinished, interrupts } = host;
  const number = nvidiaNumber(type) ?? '';
  const resumes = unfinished.has(address) && currentNumber(host, address) === Number(number);
  if (params) unfinished.mark(address);
  try {
    if (!resumes) await setType(host, address, number);
  } catch (error) {
    unfinished.clear(address);
    throw error;
  }
  try {
    if (params) await writeFunctionParams(host, address, params);
  } catch (error) {
    await takeBack(error, () => interrupts.shielded(() => stopFunction(host, address)));
    throw error;
  }
  unfinished.clear(address);
}

const NVIDIA_VFIO: GpuKind = {
  interface: 'nvidia-vfio',
  functions: 'all',
  vgpus: 'typed-function',
  matches: ({ pci }, { functions }) => functions.some((address) => pci.has(address, CURRENT)),
  read(host, { functions }) {
    const ready: PciAddress[] = [];
    const running: Vgpu[] = [];
    for (const id of functions) {
      const number = currentNumber(host, id);
      if (number !== undefined) ready.push(id);
      if (number) running.push({ id, parent: id, type: nvidiaType(number), name: undefined, params: undefined });
    }
    return { ready, running };
  },
  list,
};

/** Ampere's PCI ids begin here. Older cards, such as the T4, may have SR-IOV and never use it. */
const FIRST_WITH_FUNCTIONS = 0x2000;

export function isBeforeAmpere(card: Card): boolean {
  return Number.parseInt(card.model.slice(-4), 16) < FIRST_WITH_FUNCTIONS;
}

/** An NVIDIA GPU with SR-IOV, whose interface shows only once its functions are enabled and ready. */
const NVIDIA_UNKNOWN: GpuKind = {
  interface: null,
  functions: 'all',
  vgpus: 'unknown',
  matches: (_, card) => card.totalFunctions > 0 && !isBeforeAmpere(card),
  read: () => ({ ready: [], running: [] }),
  list: () => NO_LISTING,
};

export const NVIDIA_KINDS = [NVIDIA_VFIO, MDEV_PER_FUNCTION, MDEV, NVIDIA_UNKNOWN];
