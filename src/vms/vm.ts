import type { VfioId } from '../common/names';

export interface NamedDevice {
  readonly id: VfioId;
  /** Proxmox makes the vGPU itself at each start of the VM, so none need exist before. */
  readonly isMadeAtStart?: boolean;
}

/** A VM as its configuration has it, whether or not it runs. */
export interface Vm {
  readonly name: string;
  readonly devices: readonly NamedDevice[];
}
