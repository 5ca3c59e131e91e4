/** From what the user typed to the GPUs and the vGPU that are meant. */
import { Failure, Hopeless } from '../../common/errors';
import type { PciAddress, VfioId } from '../../common/names';
import { someOf } from '../../common/text';
import type { GpuFile } from '../../config/gpu-store';
import type { Host } from '../../host/host';
import { type GpuState, Inventory } from './inventory';
import type { Gpu, Member } from './kind';
import { asGpu } from './kinds/index';

export interface PresentGpu extends GpuState {
  readonly gpu: Gpu;
}

export function isPresent(state: GpuState): state is PresentGpu {
  return state.gpu !== undefined;
}

export function noSuchGpu(host: Host, address: PciAddress): Failure {
  const owner = host.pci.physicalFunction(address);
  if (owner !== undefined && host.pci.card(owner)) {
    return new Failure(`${address} is a function of the GPU ${owner}`, `Give -p ${owner}.`);
  }
  if (host.pci.card(address)) {
    return new Failure(`${address} offers neither mediated devices nor SR-IOV`, '`mdevctl doctor` looks for why.');
  }
  const others = host.pci.cards().flatMap((card) => asGpu(host, card)?.address ?? []);
  const advice = others.length > 0 ? `The GPUs on this host are ${someOf(others)}.` : NO_GPUS;
  return new Failure(`there is no GPU at ${address}`, advice);
}

export const NO_GPUS = 'This host has no GPU that can be divided. `mdevctl doctor` looks for why.';

/** Those named, or else all. One that is stored counts though its card is gone. */
export function findGpus(host: Host, addresses: readonly PciAddress[] | undefined): GpuState[] {
  const inventory = new Inventory(host);
  if (addresses === undefined) return inventory.gpus();
  return addresses.map((address) => {
    const state = inventory.gpuAt(address);
    if (!state.gpu && !state.file) throw noSuchGpu(host, address);
    return state;
  });
}

export function findPresentGpus(host: Host, addresses: readonly PciAddress[] | undefined): PresentGpu[] {
  const states = findGpus(host, addresses);
  const absent = addresses && states.find((state) => !isPresent(state));
  if (absent) throw noSuchGpu(host, absent.address);
  return states.filter(isPresent);
}

/** Looks again, after something has changed. */
export function surveyAgain(host: Host, address: PciAddress): PresentGpu {
  const state = new Inventory(host).gpuAt(address);
  if (!isPresent(state)) throw noSuchGpu(host, address);
  return state;
}

/** The GPU that has this id, with the one or two members that have it. */
export function findVgpu(host: Host, id: VfioId): { state: GpuState; members: [Member, ...Member[]] } {
  const states = new Inventory(host).gpus();
  const found = states.flatMap((state) => {
    const [first, ...rest] = state.members.filter((member) => member.id === id);
    return first ? { state, members: [first, ...rest] as [Member, ...Member[]] } : [];
  });
  const best = found.find(({ members }) => members.some((member) => member.running)) ?? found[0];
  if (best) return best;
  if (states.some(({ address }) => address === id)) {
    throw new Failure(`${id} is a GPU, not a vGPU`, `\`mdevctl gpu list -p ${id}\` lists its vGPUs.`);
  }
  throw new Failure(`there is no vGPU ${id}`, '`mdevctl gpu list` lists the vGPUs.');
}

export function otherModel({ address, model, file }: GpuState): Failure | undefined {
  if (model === undefined || !file?.settings || file.settings.model === model) return undefined;
  return new Hopeless(
    `${address} is stored as the model ${file.settings.model}, but another model, ${model}, is there now`,
    `Nothing was touched. \`mdevctl gpu clear -p ${address}\` forgets the old card.`,
  );
}

/** For a command that changes what is stored, and so must know all of it. */
export function requireReadableFiles({ file, unreadable }: GpuState): void {
  const fault = file?.fault ?? unreadable[0]?.fault;
  if (fault) throw fault;
}

/** For a command that only looks, and carries on. */
export function warnOfFaults(
  { log }: Host,
  { file, unreadable }: { file?: GpuFile; unreadable: GpuState['unreadable'] },
): void {
  for (const fault of [file?.fault, ...unreadable.map((each) => each.fault)]) if (fault) log.warn(fault.message);
}
