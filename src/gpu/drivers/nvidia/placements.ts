/** NVIDIA's placements for mixed mode, for a catalogue that lists none. The tests hold this to NVIDIA's published tables. */
import { totalMib, type VgpuType } from '../../model';

/** The PCI device ids of each generation begin here. */
const FIRST_ADA = 0x2600;
const FIRST_BLACKWELL = 0x2900;

/** Halves a span again and again, rounding down, until there are `count` slots. */
function slotsOf(start: number, end: number, count: number): [start: number, end: number][] {
  if (count < 2) return [[start, end]];
  // Only the slots of 512 MiB types are narrower than a gigabyte.
  const middle = start + (Math.floor((end - start) / 2) || (end - start) / 2);
  return [...slotsOf(start, middle, count / 2), ...slotsOf(middle, end, count / 2)];
}

function startsOf(device: number, region: number, size: number, maxInstances: number): number[] {
  if (device >= FIRST_BLACKWELL) {
    return Array.from({ length: maxInstances }, (_, index) => Math.floor((region * index) / maxInstances));
  }
  const isSmallestOf48 = region === 48 && size === 1;
  const count = isSmallestOf48 ? 16 : 2 ** Math.floor(Math.log2(maxInstances));
  const slots = slotsOf(0, region, count);
  if (!isSmallestOf48 || device >= FIRST_ADA) {
    return slots.map(([start, end], index) => (index % 2 === 0 ? start : end - size));
  }
  // Ampere has both edges of each of those slots, but for two.
  return slots.flatMap(([start, end]) => [start, end - size]).filter((start) => start !== 8 && start !== 32);
}

/** `model` is the card's PCI ids. */
export function withPlacements(model: string, catalogue: readonly VgpuType[]): readonly VgpuType[] {
  const [device, region] = [Number.parseInt(model.slice(-4), 16), (totalMib({ catalogue }) ?? 0) / 1024];
  return catalogue.map((type) => {
    const { mib, maxInstances, profile, placements } = type;
    if (!mib || !maxInstances || profile !== undefined || placements) return type;
    return { ...type, placements: { size: mib / 1024, starts: startsOf(device, region, mib / 1024, maxInstances) } };
  });
}
