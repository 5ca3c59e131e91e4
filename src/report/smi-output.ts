/** Tells which lines of nvidia-smi's output are about which GPU. It does not read what they say. */
import { parsePciAddress, type PciAddress } from '../common/names';

/** `-q` and most of `vgpu` name a GPU by its address. The `mig` tables and `vgpu -sc` name it by its index. */
export type GpuLabel = PciAddress | number;

export interface GpuPart {
  readonly gpu: GpuLabel;
  readonly text: string;
}

const PART_START = /^(?:GPU (\w+:\w+:\w+\.\w) *\r?$|GPU +(\d+) Profile|GPU Idx *: *(\d+)|\| +(\d+) +(?:\d+ +)?MIG )/gm;

/** Each part lasts until the next. A GPU may have many, as in a table, where each row is one. */
export function splitByGpu(output: string): { head: string; parts: GpuPart[] } {
  const starts = [...output.matchAll(PART_START)];
  const parts = starts.map(({ 1: address, 2: ofPlacements, 3: ofLimits, 4: ofRow, index }, at) => ({
    gpu: parsePciAddress(address ?? '') ?? Number(ofPlacements ?? ofLimits ?? ofRow),
    text: output.slice(index, starts[at + 1]?.index),
  }));
  return { head: output.slice(0, starts[0]?.index), parts };
}

/** A call's arguments without `-i`, and the GPUs that it names, if any. */
export function splitArguments(args: readonly string[]): { question: string; named: string[] | undefined } {
  const at = args.indexOf('-i');
  if (at === -1) return { question: args.join(' '), named: undefined };
  const named = (args[at + 1] ?? '').split(',').map((word) => parsePciAddress(word) ?? word);
  return { question: args.toSpliced(at, 2).join(' '), named };
}
