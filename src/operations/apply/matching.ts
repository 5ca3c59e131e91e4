/** Whether an entry of a host's file is for a GPU. */
import { Failure } from '../../common/errors';
import { nearest } from '../../common/suggest';
import { quote } from '../../common/text';
import type { GpuRule } from '../../config/host-file';
import { type Gpu, isPassedThrough } from '../../gpu/model';
import { ifKnown, isUnknown } from '../../gpu/unknown';

function wordsOf(name: string): string[] {
  return name.toLowerCase().match(/[a-z0-9]+/g) ?? [];
}

function hasWords(name: string, wanted: string): boolean {
  return ` ${wordsOf(name).join(' ')} `.includes(` ${wordsOf(wanted).join(' ')} `);
}

/** Throws where that cannot be told: to pass over the GPU would leave it undivided in silence, and under --prune clear it. */
export function matches(rule: GpuRule, gpu: Gpu): boolean {
  const { address, name, catalogue } = gpu;
  if (rule.address ?? rule.ids) return rule.address === address || (rule.ids !== undefined && rule.ids === gpu.model);
  if (!isUnknown(name)) return name !== null && hasWords(name, rule.match);
  // A type such as `L40S-4Q` shows that the card is an L40S. The reverse does not hold: an H100's types begin with `H100L`.
  const prefix = catalogue.find((type) => type.name)?.name?.replace(/(-\d+)?-\d+[A-Z]+\d?$/, '');
  if (prefix !== undefined && hasWords(prefix, rule.match)) return true;
  if (isPassedThrough(gpu) && !gpu.file) return false;
  throw new Failure(
    `cannot tell whether ${address} is a ${quote(rule.match)}: ${name.unknown}`,
    `Mend that, or match it by its PCI ids, "${gpu.model}".`,
    'driver',
  );
}

/** Such as `L40` for an L40S: each word of the entry is in the name, or begins a word of it, or is a slip away from one. */
export function nearlyMatches({ match, address, ids }: GpuRule, gpu: Gpu): boolean {
  const words = wordsOf(ifKnown(gpu.name) ?? '');
  const isNear = (typed: string): boolean =>
    words.some((word) => word.startsWith(typed) || nearest(typed, [word]) !== undefined);
  return !address && !ids && wordsOf(match).every(isNear);
}
