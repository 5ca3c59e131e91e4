/** The devices that VMs name, each with its state. */
import { memoizedFor } from '../common/memo';
import { isAsking, type NamedDevice, type Vm } from '../vms/vm';
import { type DeviceState, stateOf } from './device-state';
import type { Survey } from './survey';
import { type Topic, topic } from './topics';

export interface Named {
  readonly vm: Vm;
  readonly device: NamedDevice;
  readonly state: DeviceState;
}

const readerFor = memoizedFor((survey: Survey) =>
  memoizedFor((vm: Vm) => vm.devices.map((device): Named => ({ vm, device, state: stateOf(survey, device.id) }))),
);

export function devicesOf(survey: Survey, vm: Vm): Named[] {
  return readerFor(survey)(vm);
}

/** Those of our kinds that must exist, or be stored, before the VM starts. Each id is there once. */
export function fixedDevicesOf(survey: Survey, vm: Vm): Named[] {
  const isFixed = ({ device, state }: Named): boolean =>
    state.isOurs && !device.isMadeAtStart && !device.isWholeSlot && !isAsking(device);
  return devicesOf(survey, vm)
    .filter(isFixed)
    .filter(({ device }, index, all) => all.findIndex((each) => each.device.id === device.id) === index);
}

/** The VM, unless Proxmox can pick another device of the same mapping. */
export function blockedBy(survey: Survey, { vm, device }: Named): Topic[] {
  const isAlternative = ({ device: other, state }: Named): boolean =>
    other.key === device.key && other.id !== device.id && state.isRunning && state.vgpu?.heldBy === null;
  return device.mapping !== undefined && devicesOf(survey, vm).some(isAlternative) ? [] : [topic.vm(vm)];
}

/** Whether the VM's start would run our hook, if that worked. It passes over a domain without a `<hostdev>`. */
export function isHookable({ devices }: Vm): boolean {
  return devices.some(({ via }) => via === 'hostdev');
}
