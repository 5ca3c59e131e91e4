/** What the commands that only look say of GPUs. */
import { sum } from '../../common/group';
import type { PciAddress } from '../../common/names';
import { Drivers } from '../../gpu/drivers/index';
import type { GpuEntry } from '../../gpu/inventory';
import {
  hasDroppedType,
  hasNoVfsEnabled,
  hasTypes,
  type ObservedGpu,
  offerOf,
  totalMib,
  typeOf,
  type VgpuType,
} from '../../gpu/model';
import { busyAmong, observe, observeWithoutTools, type Observing } from '../../gpu/observe';
import { roomFor } from '../../gpu/plan/additions';
import { storedMode, storedTuning } from '../../gpu/plan/layout';
import { asFailure, droppedType, obstacleProblem } from '../../gpu/plan/problems';
import { stoppedRefusals } from '../../gpu/plan/stopped';
import { isAsStored } from '../../gpu/plan/stored';
import { sizesOf } from '../../gpu/settings';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import { warnOfFaults } from './lookup';

export interface GpuReport {
  readonly gpu: ObservedGpu;
  readonly isAsStored: boolean | undefined;
  readonly driverVersion: string | undefined;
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

function driverVersionOf({ sysfs }: Host, { driverVersion, kernelDriver }: ObservedGpu): string | undefined {
  return ifKnown(driverVersion) ?? (kernelDriver === null ? undefined : sysfs.moduleVersion(kernelDriver));
}

/** While a vendor's tool is in the middle of a change, sysfs has to do. */
export async function observeForReport(
  host: Host,
  entries: readonly GpuEntry[],
  observing?: Observing,
): Promise<ObservedGpu[]> {
  return busyAmong(host, entries).length > 0
    ? observeWithoutTools(host, entries)
    : observe(new Drivers(host), entries, 'full', observing);
}

export async function reportOn(host: Host, entries: readonly GpuEntry[], observing?: Observing): Promise<GpuReport[]> {
  for (const entry of entries) warnOfFaults(host, entry);
  const gpus = await observeForReport(host, entries, observing);
  return gpus.map((gpu) => ({
    gpu,
    isAsStored: isAsStored(gpu),
    driverVersion: driverVersionOf(host, gpu),
    memory: memoryOf(gpu),
  }));
}

export interface TypeWithRoom extends VgpuType {
  /** How many more fit. Undefined where that is not known. */
  readonly room: number | undefined;
  /** Of its MIG profile, which an older driver tells only under MIG. */
  readonly profileName: string | undefined;
}

export interface TypeReport {
  readonly address: PciAddress;
  /** Those of which one more may fit. */
  readonly types: readonly TypeWithRoom[];
  /** Given if there are none. */
  readonly whyNone?: string;
}

/** In mixed mode and under MIG, sysfs leaves out types that fit. Gives why the tool has not made up for that. */
function whyRoomIsHidden(gpu: ObservedGpu): string | undefined {
  return isUnknown(gpu.mode) && (storedMode(gpu) ?? 'one-size') !== 'one-size' ? gpu.mode.unknown : undefined;
}

function whyNone(gpu: ObservedGpu): string {
  const { address, obstacles, vgpus } = gpu;
  const toolFault = gpu.otherTypes?.unknown;
  const [stopped] = stoppedRefusals(gpu);
  if (stopped) return asFailure(stopped).message;
  if (obstacles[0]) return asFailure(obstacleProblem(address, obstacles[0])).message;
  if (!hasTypes(gpu)) return `${address} has no types: each of its functions is a vGPU.`;
  if (hasNoVfsEnabled(gpu) && gpu.catalogue.every(({ maxInstances }) => maxInstances === undefined)) {
    return `${address} lists its types once \`mdevctl gpu set -p ${address}\` has enabled its functions${toolFault ? `, as ${toolFault}` : ''}.`;
  }
  const dropped = vgpus.find((vgpu) => vgpu.start === 'auto' && hasDroppedType(gpu, vgpu));
  if (dropped) return asFailure(droppedType(gpu, dropped)).message;
  const hidden = whyRoomIsHidden(gpu);
  if (hidden) return `Cannot tell what more fits on ${address}: ${hidden}.`;
  if (vgpus.some(({ running, start }) => running || start === 'auto') || ifKnown(gpu.instances)?.length) {
    const doubt =
      toolFault ?? (gpu.mode === 'mig' ? [gpu.instances, gpu.profiles].find(isUnknown)?.unknown : undefined);
    return doubt === undefined
      ? `${address} has no room for another vGPU.`
      : `${address} lists no further type, and whether one would fit cannot be told: ${doubt}`;
  }
  return `${address} has no vGPU, and its driver offers none${toolFault ? `; ${toolFault}` : ''}.`;
}

function typesWithRoom(gpu: ObservedGpu): TypeWithRoom[] {
  const takesNone = gpu.isStopped || gpu.obstacles.some(({ blocks }) => blocks);
  return gpu.catalogue.map((type) => ({
    ...type,
    room: takesNone ? 0 : roomFor(gpu, type),
    profileName: ifKnown(gpu.profiles)?.find(({ id }) => id === type.profile)?.name,
  }));
}

/** The types for which it is known how many more fit, be that none. */
export function countedTypes(gpu: ObservedGpu): TypeWithRoom[] {
  const isHidden = ({ id }: VgpuType): boolean =>
    !gpu.isStopped && isUnknown(gpu.mode) && gpu.division?.functions === 'all' && !offerOf(gpu, id);
  return typesWithRoom(gpu).filter((type) => type.room !== undefined && !isHidden(type));
}

export function typesOf(gpu: ObservedGpu): TypeReport {
  const types = typesWithRoom(gpu).filter(({ room }) => room !== 0);
  return { address: gpu.address, types, ...(types.length === 0 && { whyNone: whyNone(gpu) }) };
}
