/** What this program assumes of a driver, in a form that `gpu selftest` can try. docs/selftest.md lists each by its name. */
import type { Host } from '../../host/host';
import type { Card } from '../../sysfs/pci';
import type { ObservedGpu, ObservedVgpu } from '../model';

export interface Verdict {
  readonly result: 'ok' | 'wrong' | 'not-tried';
  /** What was seen, what was expected beside it, or why it was not tried. */
  readonly detail: string;
}

export const ok = (seen: string): Verdict => ({ result: 'ok', detail: seen });
export const notTried = (why: string): Verdict => ({ result: 'not-tried', detail: why });
export const wrong = (expected: string, seen: string): Verdict => ({
  result: 'wrong',
  detail: `expected ${expected}, but ${seen}`,
});

/** A GPU whose VFs, if it has any, are enabled. */
export interface Specimen {
  readonly host: Host;
  readonly card: Card;
  readonly gpu: ObservedGpu;
}

/** One that names a vendor. `tryOnVgpu` gets an idle vGPU, which is removed afterwards. A Failure counts as wrong. */
export type DriverAssumption = { readonly name: string } & (
  | { readonly tryOnGpu: (specimen: Specimen) => Verdict }
  | { readonly tryOnVgpu: (specimen: Specimen, vgpu: ObservedVgpu) => Promise<Verdict> }
  | { readonly whyNotTried: string }
);
