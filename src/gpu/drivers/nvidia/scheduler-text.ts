/** Reads what nvidia-smi prints of the vGPU scheduler. Text that is not understood gives nothing, and never a figure. */
import type { PciAddress } from '../../../common/names';
import type { SettingValue } from '../../../common/settings';
import { blocksByGpu, keyPattern, valuesIn } from './smi-text';

export type Policy = SettingValue<'scheduler'>;

/** The tool numbers them from 1, in this order. */
export const POLICIES: readonly Policy[] = ['best-effort', 'equal-share', 'fixed-share'];
export const NS_PER_MS = 1_000_000;

export interface ShownScheduler {
  readonly policy: Policy;
  /** Null if it adapts. The tool gives it only while a VM runs. */
  readonly sliceMs: number | null | undefined;
}

/** `nvidia-smi vgpu -ss` */
export function parseSchedulers(text: string): Map<PciAddress, ShownScheduler> {
  const keys = keyPattern('Scheduler Policy', 'ARR Mode', String.raw`Time Slice\(ns\)`);
  return new Map(
    blocksByGpu(text).flatMap(([address, block]) => {
      const values = valuesIn(block, keys);
      const policy = POLICIES.find((each) => each === values.get('Scheduler Policy')?.toLowerCase().replace(' ', '-'));
      const slice = values.get('Time Slice(ns)') ?? '';
      const sliceMs =
        values.get('ARR Mode') === 'Enabled' ? null : /^\d{1,12}$/.test(slice) ? Number(slice) / NS_PER_MS : undefined;
      return address && policy ? [[address, { policy, sliceMs }] as const] : [];
    }),
  );
}

export interface SliceLimits {
  readonly least: number;
  readonly most: number;
}

/** `nvidia-smi vgpu -sc`: the limits in milliseconds of each GPU, in the order of their indexes. */
export function parseSliceLimits(text: string): (SliceLimits | undefined)[] {
  return text
    .split(/^GPU Idx\b/m)
    .slice(1)
    .map((block) => {
      const [least, most] = ['Minimum', 'Maximum'].map(
        (bound) =>
          Number(new RegExp(String.raw`^\s*${bound} Timeslice\s*: *(\d{1,12}) ns`, 'm').exec(block)?.[1]) / NS_PER_MS,
      );
      return least && most ? { least, most } : undefined;
    });
}
