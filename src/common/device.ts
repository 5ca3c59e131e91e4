import { Failure } from './errors';
import { ATTRIBUTE_VALUE_BYTES } from './limits';
import { type AttributeName, type ParentName, parseAttributeName, type TypeId, type Uuid } from './names';
import { compareBytes, quote } from './text';

export interface Attribute {
  readonly name: AttributeName;
  readonly value: string;
}

export type StartMode = 'auto' | 'manual';

export interface Definition {
  readonly type: TypeId;
  readonly start: StartMode;
  /** Order and repeats matter: each is one write to the driver. */
  readonly attrs: readonly Attribute[];
}

export interface DeviceId {
  readonly uuid: Uuid;
  readonly parent: ParentName;
}

/** A device as it is wanted: stored, about to be stored, or about to be started. */
export interface Device extends DeviceId {
  readonly definition: Definition;
}

/** A device as the kernel has it. It may disagree with the definition of the same UUID. */
export interface RunningDevice extends DeviceId {
  readonly type: TypeId;
}

export function parseAttribute(name: string, value: string): Attribute {
  const attribute = { name: parseAttributeName(name), value };
  if (Buffer.byteLength(value) > ATTRIBUTE_VALUE_BYTES) {
    throw new Failure(
      `the value of ${quote(name)} is over the limit of ${ATTRIBUTE_VALUE_BYTES} bytes`,
      'sysfs would split it into several writes. Shorten it, or give the attribute more than once.',
    );
  }
  if (!value.isWellFormed()) throw new Failure(`the value of ${quote(name)} is not valid Unicode`);
  return attribute;
}

/** A device of which only the type is known. */
export function plainDevice({ uuid, parent, type }: RunningDevice): Device {
  return { uuid, parent, definition: { type, start: 'manual', attrs: [] } };
}

/** A device as the kernel has it once it is started. */
export function asRunning({ uuid, parent, definition }: Device): RunningDevice {
  return { uuid, parent, type: definition.type };
}

/** A definition counts as running only when its UUID, parent and type all match. */
export function runsAs(device: Device, running: RunningDevice | undefined): running is RunningDevice {
  return running?.parent === device.parent && running.type === device.definition.type;
}

export function deviceKey({ uuid, parent }: DeviceId): string {
  return `${parent}/${uuid}`;
}

/** The same for all devices of one type on one parent. */
export function kindKey({ parent, definition }: Device): string {
  return `${parent}/${definition.type}`;
}

export function describeDevice({ uuid, parent }: DeviceId): string {
  return `${uuid} on ${parent}`;
}

/** Orders by parent, then by UUID. */
export function compareDevices(a: DeviceId, b: DeviceId): number {
  return compareBytes(a.parent, b.parent) || (a.uuid < b.uuid ? -1 : Number(a.uuid > b.uuid));
}
