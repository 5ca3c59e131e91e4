/** vGPUs that are mediated devices. They go through the same operations and scripts as any other. */
import { asRunning, type Definition, type Device } from '../../common/device';
import { Failure, failureWhile } from '../../common/errors';
import { generateUuid, isUuid } from '../../common/names';
import { PARAMS_ATTRIBUTE } from '../../common/vgpu';
import { startDevice, stopDevice } from '../device';
import type { Carver, Member } from './kind';

export function paramsIn({ attrs }: Definition): string {
  return attrs.findLast(({ name }) => name === PARAMS_ATTRIBUTE)?.value.trim() ?? '';
}

/** Undefined for a function. A definition keeps its other attributes. */
export function deviceOf({ id, parent, type, params = '', start = 'manual', file }: Member): Device | undefined {
  if (!isUuid(id) || type === undefined) return undefined;
  let attrs = file?.definition.attrs ?? [];
  if (params !== (file ? paramsIn(file.definition) : '')) {
    attrs = attrs.filter(({ name }) => name !== PARAMS_ATTRIBUTE);
    if (params !== '') attrs = [...attrs, { name: PARAMS_ATTRIBUTE, value: params }];
  }
  return { uuid: id, parent, definition: { type, start, attrs } };
}

function requireDevice(vgpu: Member): Device {
  const device = deviceOf(vgpu);
  if (!device) throw new Failure(`${vgpu.id} is not a mediated device`);
  return device;
}

export const MEDIATED_VGPUS: Pick<Carver, 'newId' | 'start' | 'stop' | 'writeParams'> = {
  newId: generateUuid,
  start: (host, vgpu) => startDevice(host, requireDevice(vgpu), false),
  stop: (host, vgpu) => stopDevice(host, asRunning(requireDevice(vgpu)), false),
  async writeParams({ lifecycle }, vgpu, value) {
    try {
      await lifecycle.setAttribute(asRunning(requireDevice(vgpu)), { name: PARAMS_ATTRIBUTE, value });
    } catch (error) {
      throw failureWhile(`cannot set the parameters of ${vgpu.id}`, error);
    }
  },
};
