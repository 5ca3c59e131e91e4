/** NVIDIA's rule that the vGPUs of a GPU have one size, unless it is in mixed-size mode. */
import { gigabytesOf, type Vgpu } from '../../common/vgpu';
import type { Offer } from './kind';

/** Such as A100-2-10C. Each has a GPU instance of its own, so the rule does not bind them. */
const MIG_BACKED = /-\d+-\d+[A-Z]+$/;

/** The different sizes in these names, as far as they are known and bound by the rule. */
export function sizesIn(types: readonly { readonly name: string | undefined }[]): number[] {
  const sizes = types.flatMap(({ name }) => (MIG_BACKED.test(name ?? '') ? [] : (gigabytesOf(name) ?? [])));
  return [...new Set(sizes)].sort((a, b) => a - b);
}

/** No file tells the mode, but the driver's list betrays it. Undefined for a GPU that is empty or full. */
export function looksMixed(running: readonly Vgpu[], offers: readonly Offer[]): boolean | undefined {
  const available = offers.filter(({ most }) => most > 0);
  if (running.length === 0) return undefined;
  if (sizesIn([...running, ...available]).length > 1) return true;
  return available.length > 0 ? false : undefined;
}
