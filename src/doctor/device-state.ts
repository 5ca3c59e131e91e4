/** Where one device stands, and what it would take to start it. */
import { generateUuid, isUuid, type ParentName, type VfioId } from '../common/names';
import { shellWord } from '../common/text';
import type { ReadableFile } from '../config/stored-file';
import type { Gpu, ObservedGpu, ObservedVgpu } from '../gpu/model';
import { problemsOf } from '../gpu/plan/changes';
import { choose, isChosen } from '../gpu/plan/choose';
import { whyNoChoice } from '../gpu/plan/no-choice';
import type { Problem } from '../gpu/plan/problems';
import type { Survey } from './survey';
import { type Topic, topic } from './topics';

export interface DeviceState {
  readonly id: VfioId;
  /** Whether it is a mediated device or a GPU's function. A VM may name other PCI devices. */
  readonly isOurs: boolean;
  readonly isRunning: boolean;
  /** A definition that cannot be read counts. */
  readonly isStored: boolean;
  readonly isAuto: boolean;
  readonly parent: ParentName | undefined;
  readonly gpu: ObservedGpu | undefined;
  /** As it runs, or else as it is stored. */
  readonly vgpu: ObservedVgpu | undefined;
  /** Of several, the one that the hook would start. */
  readonly file: ReadableFile | undefined;
}

export function stateOf(survey: Survey, id: VfioId): DeviceState {
  const { sysfs } = survey.host;
  const files = survey.definitionsOf(id);
  const file =
    (files.length > 1
      ? (files.find(({ parent, definition }) => sysfs.availableInstances(parent, definition.type)) ??
        files.find(({ parent }) => survey.parents.includes(parent)))
      : undefined) ?? files[0];
  const running = isUuid(id) ? survey.running.get(id) : undefined;
  const parent = isUuid(id) ? (running ?? file)?.parent : id;
  const gpu = parent === undefined ? undefined : survey.gpuAt(parent);
  const vgpus = gpu?.vgpus.filter((each) => each.id === id && each.parent === parent) ?? [];
  const vgpu = vgpus.find((each) => each.running) ?? vgpus[0];
  return {
    ...{ id, parent, gpu, vgpu, file },
    isOurs: isUuid(id) || (gpu !== undefined && gpu.address !== id),
    isRunning: running !== undefined || vgpu?.running === true,
    isStored: Boolean(file ?? vgpus.find(({ start }) => start) ?? survey.unreadable.find(({ uuid }) => uuid === id)),
    isAuto: (file?.definition ?? vgpu)?.start === 'auto',
  };
}

/** What a GPU must have for any vGPU to be made on it. */
export function needsOfGpu(survey: Survey, gpu: ObservedGpu | undefined): Topic[] {
  if (!gpu) return [];
  const needsTool = gpu.file?.settings && problemsOf(survey.restoring(gpu), 'needs-tool').length > 0;
  return [topic.driver(gpu.address), ...(needsTool ? [topic.tool(gpu.address)] : []), topic.service(gpu.address)];
}

/** Why the hook would not start this one stored vGPU. `gpu` is its GPU, as it is or as it might be. */
export function refusalToStart({ id, vgpu }: DeviceState, gpu: Gpu | undefined): Problem | undefined {
  if (!gpu?.division || !vgpu) return undefined;
  const outcome = choose([gpu], [{ storedId: id }], { newUuid: generateUuid, isClaimed: true });
  return isChosen(outcome) ? undefined : whyNoChoice([gpu], outcome, true);
}

/** How a stored device that is down comes up, and all that may be in the way of that. */
export function startOf(survey: Survey, state: DeviceState): { fix: string; needs: Topic[] } {
  const { id, parent, gpu, file, isAuto } = state;
  const isWithGpu = gpu?.file && (isAuto || !file);
  const awaitsGpu = gpu && (isWithGpu || (parent !== undefined && !survey.parents.includes(parent)));
  const which = file && survey.definitionsOf(id).length > 1 ? ` -p ${shellWord(file.parent)}` : '';
  return {
    fix: isWithGpu ? `mdevctl gpu start -p ${gpu.address}` : `mdevctl start -u ${id}${which}`,
    needs: [
      ...needsOfGpu(survey, gpu),
      topic.definition(id),
      ...(awaitsGpu ? [topic.layout(gpu.address), topic.restore(gpu.address)] : []),
      topic.room(id),
    ],
  };
}
