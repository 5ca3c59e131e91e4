/** Fixes that make or store a device, and the choice of a type where nothing says which is meant. */
import { Failure } from '../common/errors';
import { byHand, remarked } from '../common/fix';
import { isUuid, type PciAddress, type TypeId, type Uuid } from '../common/names';
import { shellWord } from '../common/text';
import type { NamedType } from '../common/type-names';
import { hasNoVfsEnabled, hasTypes, type ObservedGpu, type VgpuType } from '../gpu/model';
import { anyUuid, layoutForAdding, roomFor } from '../gpu/plan/additions';
import { changesIn, type Plan, problemsOf } from '../gpu/plan/changes';
import { isMigBacked, vacantParents } from '../gpu/plan/layout';
import { plan } from '../gpu/plan/plan';
import type { Request } from '../gpu/plan/request';
import { withRequest } from '../gpu/plan/with-request';
import { commandFor } from './check';
import type { DeviceState } from './device-state';
import type { Survey } from './survey';

/** What `gpu set` would do. Undefined if it would refuse. */
export function planOfSet(gpu: ObservedGpu, request: Partial<Request>): Plan | undefined {
  try {
    const planned = plan(gpu, withRequest(gpu, { counts: [], prune: false, ...request }, anyUuid));
    return problemsOf(planned, 'refused').length > 0 ? undefined : planned;
  } catch (error) {
    if (error instanceof Failure) return undefined;
    throw error;
  }
}

/** Of the types that there is room for, one that the GPU has already, or else the first of its mode. */
export function typeWithRoom(gpu: ObservedGpu): VgpuType | undefined {
  const isMig = layoutForAdding(gpu).mode === 'mig';
  const inUse = gpu.catalogue.filter(({ id }) => gpu.vgpus.some(({ type }) => type === id));
  return [...inUse, ...gpu.catalogue].find((type) => isMigBacked(type) === isMig && roomFor(gpu, type) !== 0);
}

export function guessed({ id, name }: NamedType, lister: string): string {
  return `${name ?? id} is a guess; \`${lister}\` lists the other types`;
}

/** Stores a vGPU on just this function. `gpu set` takes the lowest that is vacant, and only `apply` can name another. */
export function storingFix(gpu: ObservedGpu, id: PciAddress, type: TypeId | undefined): string {
  const set = `mdevctl gpu set -p ${gpu.address}`;
  if (type === undefined) return set;
  const count = gpu.vgpus.filter((vgpu) => vgpu.type === type && vgpu.start === 'auto').length + 1;
  const planned = planOfSet(gpu, { counts: [{ text: type, count }] });
  const isHit = planned?.layout.vgpus.some((vgpu) => vgpu.id === id && vgpu.start === 'auto');
  if (planned && isHit && !changesIn(planned).some(({ action }) => action === 'stop')) {
    return `${set} ${shellWord(`${type}=${count}`)}`;
  }
  const file = JSON.stringify({ gpus: [{ match: gpu.address, vgpus: [{ id, type }] }] });
  return `echo ${shellWord(file)} | mdevctl apply -`;
}

function functionFix({ host }: Survey, gpu: ObservedGpu, id: PciAddress): string {
  const { address, vfs, division } = gpu;
  const list = `mdevctl gpu list -p ${address}`;
  const number = host.pci.functionNumber(id, address);
  const isOne = hasNoVfsEnabled(gpu) || !hasTypes(gpu) ? number <= vfs.total : vfs.enabled.includes(id);
  if (!isOne) return byHand(list, 'the GPU has no function with this address, so name one that it has');
  if (!hasTypes(gpu)) {
    return `mdevctl gpu set -p ${address} --functions ${Math.max(number, gpu.file?.settings?.functions ?? 0)}`;
  }
  if (division?.vgpus === 'mdev') return byHand(list, "this GPU's vGPUs are mediated devices, so name one by its UUID");
  const type = typeWithRoom(gpu);
  return type
    ? remarked(storingFix(gpu, id, type.id), guessed(type, `mdevctl gpu types -p ${address}`))
    : byHand(list, 'the GPU has no room for another vGPU, so remove one, or name one that it has');
}

function mdevFix({ host: { sysfs }, gpus, parents, gpuAt }: Survey, uuid: Uuid): string {
  const define = (parent: Survey['parents'][number], type: NamedType): string =>
    remarked(
      commandFor('define', { uuid, parent }, '-t', type.id, '--auto', '--start'),
      guessed(type, 'mdevctl types'),
    );
  const usable = gpus.filter((gpu) => gpu.division?.vgpus === 'mdev' && !gpu.isStopped && gpu.obstacles.length === 0);
  for (const gpu of usable.toSorted((a, b) => Number(b.file !== null) - Number(a.file !== null))) {
    const [[parent], type] = [vacantParents(gpu, layoutForAdding(gpu).vgpus), typeWithRoom(gpu)];
    if (parent && type) return define(parent, type);
  }
  // On a host with GPUs, a VM is hardly after a device of another kind.
  for (const parent of gpus.length > 0 ? [] : parents.filter((each) => !gpuAt(each))) {
    const type = sysfs.namedTypes(parent).find(({ id }) => sysfs.availableInstances(parent, id));
    if (type) return define(parent, type);
  }
  return byHand('mdevctl types', 'no GPU has room for a mediated device, so make room, or name another device');
}

/** For an id that is neither stored nor running. */
export function makingFix(survey: Survey, { id, gpu, isOurs }: DeviceState): string {
  if (isUuid(id)) return mdevFix(survey, id);
  return gpu && isOurs ? functionFix(survey, gpu, id) : byHand('mdevctl status', 'give the id of one of these devices');
}

/** What is to stand for a type that is gone: the one that has its name now, or failing that a guess. */
export function successorOf(
  { host }: Survey,
  dead: NamedType,
  gpu: ObservedGpu | undefined,
  offered: readonly NamedType[],
): { type: NamedType; isGuess: boolean } | undefined {
  const known = dead.name ?? (gpu && host.driverNotes.read(`${gpu.model}-${dead.id}`));
  const names = [known, dead.id].flatMap((text) => text?.toLowerCase().replaceAll('_', ' ') ?? []);
  const named = offered.filter(({ id, name = id }) => {
    const own = name.toLowerCase().replaceAll('_', ' ');
    return names.some((text) => own === text || own.endsWith(` ${text}`) || own.endsWith(`-${text}`));
  });
  const [sure, rival] = named.length > 0 ? named : offered;
  if (sure && !rival) return { type: sure, isGuess: false };
  const inUse = offered.find(({ id }) => gpu?.vgpus.some(({ type }) => type === id));
  const type = named[0] ?? inUse ?? offered[0];
  return type && { type, isGuess: true };
}
