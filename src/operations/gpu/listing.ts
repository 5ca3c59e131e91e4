/** What the commands that only look say of GPUs. */
import { sum } from '../../common/group';
import type { PciAddress } from '../../common/names';
import { Drivers } from '../../gpu/drivers/index';
import type { GpuEntry } from '../../gpu/inventory';
import { hasNoVfsEnabled, hasTypes, type ObservedGpu, totalMib, typeOf, type VgpuType } from '../../gpu/model';
import { busyAmong, observe, observeWithoutTools } from '../../gpu/observe';
import { roomFor } from '../../gpu/plan/additions';
import { storedTuning } from '../../gpu/plan/layout';
import { asFailure, obstacleProblem } from '../../gpu/plan/problems';
import { isAsStored } from '../../gpu/plan/stored';
import { sizesOf } from '../../gpu/settings';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { warnOfFaults } from './lookup';

export interface GpuReport {
  readonly gpu: ObservedGpu;
  readonly isAsStored: boolean | undefined;
  /** Stored vGPUs keep their memory while they are stopped. */
  readonly memory: { readonly totalMib: number; readonly freeMib: number } | undefined;
}

/** Of a card whose VFs have no types. */
function memoryOfVfs(gpu: ObservedGpu): GpuReport['memory'] {
  const { memory, has } = gpu.settings;
  const [stored, capacity] = [storedTuning(gpu).memory, ifKnown(has.memory?.capacity)];
  if (!memory || !stored || capacity === undefined || !hasNoVfsEnabled(gpu)) return memory ?? undefined;
  return {
    ...memory,
    freeMib: Math.max(capacity - sum(sizesOf(stored, gpu.file?.settings?.functions ?? 0, has.memory?.step)), 0),
  };
}

function memoryOf(gpu: ObservedGpu): GpuReport['memory'] {
  if (!hasTypes(gpu)) return memoryOfVfs(gpu);
  const total = totalMib(gpu);
  const sizes = gpu.vgpus
    .filter(({ running, start }) => running || start === 'auto')
    .map(({ type }) => typeOf(gpu, type)?.mib ?? Number.NaN);
  return total === undefined || Number.isNaN(sum(sizes))
    ? undefined
    : { totalMib: total, freeMib: Math.max(total - sum(sizes), 0) };
}

/** While a vendor's tool is in the middle of a change, sysfs has to do. */
export async function observeForReport(
  host: Host,
  entries: readonly GpuEntry[],
  settingsOf?: 'all',
): Promise<ObservedGpu[]> {
  return busyAmong(host, entries).length > 0
    ? observeWithoutTools(host, entries)
    : observe(new Drivers(host), entries, 'full', settingsOf);
}

export async function reportOn(host: Host, entries: readonly GpuEntry[], settingsOf?: 'all'): Promise<GpuReport[]> {
  for (const entry of entries) warnOfFaults(host, entry);
  const gpus = await observeForReport(host, entries, settingsOf);
  return gpus.map((gpu) => ({ gpu, isAsStored: isAsStored(gpu), memory: memoryOf(gpu) }));
}

export interface TypeReport {
  readonly address: PciAddress;
  /** Those of which one more fits. The number is undefined where it is not known. */
  readonly types: readonly (VgpuType & { readonly room: number | undefined })[];
  /** Given if there are none. */
  readonly whyNone?: string;
}

function whyNone(gpu: ObservedGpu): string {
  const { address, obstacles, vgpus } = gpu;
  const toolFault = gpu.otherTypes?.unknown;
  if (obstacles[0]) return asFailure(obstacleProblem(address, obstacles[0])).message;
  if (!hasTypes(gpu)) return `${address} has no types: each of its functions is a vGPU.`;
  if (hasNoVfsEnabled(gpu) && gpu.catalogue.every(({ maxInstances }) => maxInstances === undefined)) {
    return `${address} lists its types once \`mdevctl gpu set -p ${address}\` has enabled its functions${toolFault ? `, as ${toolFault}` : ''}.`;
  }
  if (vgpus.some(({ running, start }) => running || start === 'auto') || ifKnown(gpu.instances)?.length) {
    const doubt =
      toolFault ?? (gpu.mode === 'mig' ? [gpu.instances, gpu.profiles].find(isUnknown)?.unknown : undefined);
    return doubt === undefined
      ? `${address} has no room for another vGPU.`
      : `${address} lists no further type, and whether one would fit cannot be told: ${doubt}`;
  }
  return `${address} has no vGPU, and its driver offers none${toolFault ? `; ${toolFault}` : ''}.`;
}

export function typesOf(gpu: ObservedGpu): TypeReport {
  const isBlocked = gpu.obstacles.some(({ blocks }) => blocks);
  const types = isBlocked
    ? []
    : gpu.catalogue.map((type) => ({ ...type, room: roomFor(gpu, type) })).filter(({ room }) => room !== 0);
  return { address: gpu.address, types, ...(types.length === 0 && { whyNone: whyNone(gpu) }) };
}
