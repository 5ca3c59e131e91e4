/** The things that one finding puts out of order and another depends on, from the driver up to the VM. */
import type { DeviceId } from '../common/device';
import type { Vm } from '../vms/vm';

export type Topic = `${string} of ${string}`;

export const topic = {
  /** The GPU's kernel driver and daemons. */
  driver: (gpu: string): Topic => `driver of ${gpu}`,
  /** The answers of its vendor's tool. */
  tool: (gpu: string): Topic => `tool of ${gpu}`,
  /** That it is there, is in service, and is the card that a readable file is stored for. */
  service: (gpu: string): Topic => `service of ${gpu}`,
  /** That all that is stored for it can run at once. */
  layout: (gpu: string): Topic => `layout of ${gpu}`,
  /** That it has been brought up as stored. */
  restore: (gpu: string): Topic => `restore of ${gpu}`,
  /** A device's definition, and the parent or function that it runs on. */
  definition: (id: string): Topic => `definition of ${id}`,
  /** That an auto definition gets its turn at boot, beside its rivals. */
  autostart: ({ uuid, parent }: DeviceId): Topic => `autostart of ${parent}/${uuid}`,
  room: (id: string): Topic => `room of ${id}`,
  device: (id: string): Topic => `state of ${id}`,
  hook: 'hook of libvirt' as Topic,
  vmFiles: 'files of VMs' as Topic,
  /** That it can start. Two of Proxmox's may have one name. */
  vm: ({ path, name }: Vm): Topic => `start of ${path ?? name}`,
};
