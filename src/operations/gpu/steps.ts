/** The changes to a GPU as steps of a plan. */
import { Failure, failureWhile } from '../../common/errors';
import { isPciAddress, isUuid, type PciAddress, type VfioId } from '../../common/names';
import { someOf } from '../../common/text';
import { PARAMS_ATTRIBUTE, type Vgpu } from '../../common/vgpu';
import { sameDefinition } from '../../config/format';
import { type GpuSettings, sameGpuSettings } from '../../config/gpu-format';
import { defineStep, modifyStep, undefineStep } from '../device-steps';
import type { Change, Step, Undo } from '../engine';
import type { Host } from '../../host/host';
import { failuresOf, retrying } from '../../host/retry';
import type { GpuState } from './inventory';
import type { Carver, Gpu, Member, Tuner } from './kind';
import { deviceOf } from './mediated';
import { noteTypeName } from './type-names';

/** Putting back what was there is worth a few tries at a driver that has just refused something. */
const UNDO_SECONDS = 5;

export function gpuChange(action: string, address: PciAddress, remark?: string): Change {
  return { action, id: address, parent: address, remark };
}

function vgpuChange(action: string, { id, parent, type, name }: Vgpu): Change {
  return { action, id, parent, remark: name ?? type };
}

export function refuseUnderVms(
  doing: string,
  ids: readonly VfioId[],
  obstacleOf: (id: VfioId) => string | undefined,
): void {
  const held = ids.flatMap((id) => {
    const obstacle = obstacleOf(id);
    return obstacle === undefined ? [] : `${id} is in use by ${obstacle}`;
  });
  if (held.length > 0) {
    throw new Failure(`cannot ${doing}: ${someOf(held)}`, 'Shut that VM down, or detach the vGPU from it.');
  }
}

/** The parameters that a running vGPU has, or else those that it was started with. */
export function currentParams({ sysfs }: Host, { id, params }: Vgpu): string {
  return sysfs.attribute(id, PARAMS_ATTRIBUTE) ?? params ?? '';
}

function persistently(host: Host, undo: () => Promise<void>): Undo {
  return async () => {
    const [failure] = await retrying(host, UNDO_SECONDS, () => failuresOf(undo));
    if (failure) throw failure;
  };
}

export function startVgpuStep(host: Host, gpu: Gpu, carver: Carver, vgpu: Member): Step {
  return {
    change: vgpuChange('start', vgpu),
    async perform() {
      if (!isUuid(vgpu.id)) noteTypeName(host, gpu, vgpu);
      await carver.start(host, vgpu);
      return () => carver.stop(host, vgpu);
    },
  };
}

export function stopVgpuStep(host: Host, carver: Carver, vgpu: Member): Step {
  return {
    change: vgpuChange('stop', vgpu),
    async perform() {
      const params = currentParams(host, vgpu);
      await carver.stop(host, vgpu);
      return persistently(host, () => carver.start(host, { ...vgpu, params }));
    },
  };
}

export function paramsStep(host: Host, carver: Carver, vgpu: Member, before: string): Step {
  return {
    change: vgpuChange('params', vgpu),
    async perform() {
      await carver.writeParams(host, vgpu, vgpu.params ?? '');
      return persistently(host, () => carver.writeParams(host, vgpu, before));
    },
  };
}

/** Stops those that run, and removes the definitions of those that have one. The GPU's file is left to the caller. */
export function removalSteps(host: Host, carver: Carver | undefined, vgpus: readonly Member[]): Step[] {
  return [
    ...vgpus.flatMap((vgpu) => (carver && vgpu.running ? stopVgpuStep(host, carver, vgpu) : [])),
    ...vgpus.flatMap(({ file }) => (file ? undefineStep(host, file, false) : [])),
  ];
}

/** Nothing for a function, which the GPU's file stores, or for a definition that is as it should be. */
export function definitionSteps(host: Host, vgpu: Member): Step[] {
  const device = deviceOf(vgpu);
  if (!device || (vgpu.file && sameDefinition(vgpu.file.definition, device.definition))) return [];
  return [vgpu.file ? modifyStep(host, vgpu.file, device, false) : defineStep(host, device, false)];
}

export function mixedModeStep(host: Host, gpu: Gpu, tuner: Tuner, wasOn: boolean): Step {
  return {
    change: gpuChange('mixed', gpu.address),
    async perform() {
      await turnOnMixedMode(host, gpu, tuner);
      return () => (wasOn ? undefined : tuner.setMixed(host, gpu, false));
    },
  };
}

export async function turnOnMixedMode(host: Host, gpu: Gpu, tuner: Tuner): Promise<void> {
  host.log.noticeOnce(`Turning on mixed-size mode on ${gpu.address}`);
  try {
    await tuner.setMixed(host, gpu, true);
  } catch (error) {
    throw failureWhile(`cannot turn on mixed-size mode on ${gpu.address}`, error);
  }
}

/** Nothing if the file says this already. */
export function storeSteps({ gpuStore }: Host, { address, file }: GpuState, settings: GpuSettings): Step[] {
  if (file?.fault) throw file.fault;
  if (file && sameGpuSettings(file.settings, settings)) return [];
  return [
    { change: gpuChange('store', address), perform: () => Promise.resolve(gpuStore.write(address, file, settings)) },
  ];
}

/** How a GPU's file tells of these vGPUs. */
export function storedForm({ file }: GpuState, vgpus: readonly Member[]): Pick<GpuSettings, 'parents' | 'vgpus'> {
  const remarks = new Map(file?.settings?.vgpus.map((vgpu) => [vgpu.id, vgpu.remarks]));
  const stored = vgpus.filter((vgpu) => vgpu.start !== undefined);
  return {
    parents: [...new Set(stored.flatMap(({ id, parent }) => (isUuid(id) && isPciAddress(parent) ? parent : [])))],
    vgpus: stored.flatMap(({ id, parent, type, name, params }) =>
      isUuid(id) ? [] : { id, parent, type, name, params, remarks: remarks.get(id) },
    ),
  };
}
