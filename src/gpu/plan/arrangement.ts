/** How a layout's vGPUs fit on a GPU, or why they do not. */
import type { Gpu, Instance, PresentVgpu, VgpuType } from '../model';
import type { WantedVgpu } from './layout';

/** A vGPU that takes room, and whose size is known. */
export interface Sized {
  readonly vgpu: WantedVgpu;
  readonly type: VgpuType;
  readonly mib: number;
  readonly maxInstances: number;
  /** What it is now, if it runs and is not to be stopped for a change of mode. */
  readonly running: PresentVgpu | undefined;
}

export interface PlannedInstance extends Instance {
  readonly vgpus: readonly WantedVgpu[];
}

export interface Misfit {
  /** Follows the GPU's address in a sentence. */
  readonly cause: string;
  /** Given where it is not a matter of asking for fewer. */
  readonly advice?: string;
  /** The driver's list says so, which may change. */
  readonly mayPass?: boolean;
}

export interface Arrangement {
  readonly misfit?: Misfit;
  /** Where each starts in mixed mode, or where its instance does. */
  readonly placements?: ReadonlyMap<WantedVgpu, number>;
  /** Running vGPUs that must stop, and start again elsewhere. */
  readonly moved?: readonly WantedVgpu[];
  /** Under MIG, all that there will be. */
  readonly instances?: readonly PlannedInstance[];
  /** What is left for the driver to judge. */
  readonly unchecked?: string;
  /** It cannot be carried out without the vendor's tool. */
  readonly needsTool?: boolean;
}

export function reservedForStopped({ address }: Gpu): Misfit {
  return {
    cause: 'has stored vGPUs that are stopped. Those keep their room, and may need all that is left',
    advice: `\`mdevctl gpu start -p ${address}\` starts them.`,
  };
}

export function gigabytes(mib: number): string {
  return `${mib / 1024} GB`;
}
