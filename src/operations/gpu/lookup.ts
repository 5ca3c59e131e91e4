/** From what the user typed to the GPUs and the vGPU that are meant. */
import { Failure } from '../../common/errors';
import { isPciAddress, isUuid, type ParentName, type PciAddress, type VfioId } from '../../common/names';
import { counted, someOf } from '../../common/text';
import { type GpuEntry, Inventory } from '../../gpu/inventory';
import type { InventoryVgpu } from '../../gpu/model';
import { observeSysfs } from '../../gpu/observe';
import { asFailure, obstacleProblem } from '../../gpu/plan/problems';
import { stoppedRefusals } from '../../gpu/plan/stopped';
import type { Host } from '../../host/host';

export const NO_GPUS = 'This host has no GPU that can be divided. `mdevctl doctor` looks for why.';

/** Why a card cannot be divided, if that is known. */
export function whyUndivided(host: Host, entry: GpuEntry): Failure | undefined {
  const obstacle = observeSysfs(host, [entry])[0]?.obstacles[0];
  return obstacle && asFailure(obstacleProblem(entry.address, obstacle));
}

export function noSuchGpu(host: Host, entry: GpuEntry): Failure {
  const { address, card } = entry;
  const owner = host.pci.physicalFunction(address);
  if (owner !== undefined && host.pci.card(owner)) {
    return new Failure(`${address} is a function of the GPU ${owner}`, `Give -p ${owner}.`, 'unknown-device');
  }
  if (card) {
    return (
      whyUndivided(host, entry) ??
      new Failure(`${address} offers neither mediated devices nor SR-IOV`, '`mdevctl doctor` looks for why.')
    );
  }
  const others = new Inventory(host).gpus().flatMap((each) => (each.kind ? each.address : []));
  return new Failure(
    `there is no GPU at ${address}`,
    others.length > 0 ? `The GPUs on this host are ${someOf(others)}.` : NO_GPUS,
    'unknown-device',
  );
}

/** Those named, or else all. One that is stored counts though its card is gone. */
export function findGpus(host: Host, addresses: readonly PciAddress[] | undefined): GpuEntry[] {
  const inventory = new Inventory(host);
  if (addresses === undefined) return inventory.gpus();
  return addresses.map((address) => {
    const entry = inventory.at(address);
    if (!entry.kind && !entry.file && !entry.isStopped) throw noSuchGpu(host, entry);
    return entry;
  });
}

export function findPresentGpus(host: Host, addresses: readonly PciAddress[] | undefined): GpuEntry[] {
  const entries = findGpus(host, addresses);
  const absent = addresses && entries.find(({ kind }) => !kind);
  if (absent) throw noSuchGpu(host, absent);
  return entries.filter(({ kind }) => kind);
}

/** The address of the GPU that a parent is, or is an enabled function of, if it is on the PCI bus at all. */
export function gpuOfParent({ pci }: Host, parent: ParentName): PciAddress | undefined {
  return isPciAddress(parent) ? (pci.physicalFunction(parent) ?? parent) : undefined;
}

/** The stopped GPU that a parent is, or is a VF of, be that enabled just now or not. */
export function stoppedGpuOf({ stopMarks, pci }: Host, parent: ParentName): PciAddress | undefined {
  return isPciAddress(parent) ? stopMarks.addresses().findLast((gpu) => pci.belongsTo(parent, gpu)) : undefined;
}

export function refuseIfStopped(host: Host, parent: ParentName): void {
  const address = stoppedGpuOf(host, parent);
  const [refusal] = address ? stoppedRefusals({ address, isStopped: true }) : [];
  if (refusal) throw asFailure(refusal);
}

/** The GPU that has this id, with what it knows of it. A running one comes before one that is only stored. */
export function findVgpu(host: Host, id: VfioId): { entry: GpuEntry; vgpu: InventoryVgpu } {
  const inventory = new Inventory(host);
  const among = (entries: readonly GpuEntry[]): { entry: GpuEntry; vgpu: InventoryVgpu } | undefined => {
    const found = entries.flatMap((entry) =>
      entry.vgpus.filter((vgpu) => vgpu.id === id).map((vgpu) => ({ entry, vgpu })),
    );
    return found.find(({ vgpu }) => vgpu.running) ?? found[0];
  };
  // sysfs tells the GPU of one that is there, which spares a look at all the others.
  const parent = isUuid(id) ? host.sysfs.running(id)?.parent : id;
  const likely = parent && gpuOfParent(host, parent);
  const found = among(likely ? [inventory.at(likely)].filter(({ kind }) => kind) : []) ?? among(inventory.gpus());
  if (found) return found;
  if (!isUuid(id) && host.pci.card(id)) {
    throw new Failure(`${id} is a GPU, not a vGPU`, `\`mdevctl gpu list -p ${id}\` lists its vGPUs.`, 'unknown-device');
  }
  throw new Failure(`there is no vGPU ${id}`, '`mdevctl gpu list` lists the vGPUs.', 'unknown-device');
}

/** For a command that carries on past what it cannot read. */
export function warnOfFaults(
  { log }: Host,
  { file, unreadable }: Partial<Pick<GpuEntry, 'file'>> & Pick<GpuEntry, 'unreadable'>,
): void {
  for (const fault of [file?.fault, ...unreadable.map((each) => each.fault)]) {
    if (fault) log.warn(new Failure(fault.reason, fault.advice).message);
  }
  if (file?.settings) for (const complaint of file.complaints) log.warn(`${file.path}: ${complaint}`);
}

/** For a command that deals with all mediated devices, which a user may take to mean all vGPUs. */
export function noteFunctionsPassedOver(host: Host, parent: ParentName | undefined, whatDoes: string): void {
  const entries = host.log.muted(() => new Inventory(host).gpus());
  const { length } = entries.flatMap(({ address, vgpus }) =>
    vgpus.filter(
      ({ id, running }) => running && !isUuid(id) && (parent === undefined || parent === address || parent === id),
    ),
  );
  if (length > 0) {
    host.log.notice(
      `Passed over ${counted(length, 'vGPU')}, for being functions and not mediated devices. ${whatDoes} those.`,
    );
  }
}

/** libvirt must take a function from the host's driver, and must not take one from the driver that gives it a type. */
export function needsManaging({ kind, file }: GpuEntry): boolean {
  return kind?.vgpus === 'function' && file?.settings?.bind !== 'vfio-pci';
}
