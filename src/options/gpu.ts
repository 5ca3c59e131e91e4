/** The values and options of the `gpu` commands. */
import { UsageError } from '../common/errors';
import { MOST_VGPUS } from '../common/limits';
import { parsePciAddress, parseUuid, type PciAddress, type VfioId } from '../common/names';
import { quote } from '../common/text';
import { parseParams } from '../common/vgpu';
import type { TypeCount } from '../operations/gpu/wish';
import type { Suggestions, ValueSpec } from './command';
import { either, excludes } from './shared';

function parseGpu(text: string): PciAddress {
  const address = parsePciAddress(text.trim());
  if (address === undefined) {
    throw new UsageError(`${quote(text)} is not the PCI address of a GPU, such as 0000:41:00.0`);
  }
  return address;
}

function parseCount(text: string, what: string): number {
  if (!/^\d+$/.test(text) || Number(text) === 0) {
    throw new UsageError(
      `${what} must be a whole number from 1, not ${quote(text)}; \`mdevctl gpu clear\` and --prune remove vGPUs`,
    );
  }
  if (Number(text) > MOST_VGPUS) throw new UsageError(`${what} is over the limit of ${MOST_VGPUS}`);
  return Number(text);
}

export const gpuValue: ValueSpec<PciAddress> = { placeholder: 'GPU', suggest: 'gpus', parse: parseGpu };

export const gpusValue: ValueSpec<PciAddress[]> = {
  placeholder: 'GPU',
  suggest: 'gpus',
  parse: (text) => [...new Set(text.split(',').map(parseGpu))],
};

export const functionCountValue: ValueSpec<number> = {
  placeholder: 'N',
  parse: (text) => parseCount(text, '--functions'),
};

export const paramsValue: ValueSpec<string> = { placeholder: 'TEXT', parse: parseParams };

export const typeCountValue: ValueSpec<TypeCount> = {
  placeholder: 'TYPE=COUNT',
  suggest: 'gpu-type-counts',
  parse(word) {
    const equals = word.lastIndexOf('=');
    const text = word.slice(0, Math.max(equals, 0)).trim();
    if (text !== '') return { text, count: parseCount(word.slice(equals + 1).trim(), `the count of ${quote(text)}`) };
    const address = parsePciAddress(word);
    throw new UsageError(
      `${quote(word)} is not TYPE=COUNT${address ? `; did you mean \`-p ${address}\`?` : ', such as L40S-4Q=8'}`,
    );
  },
};

export function vfioIdValue(placeholder: string, suggest: Suggestions): ValueSpec<VfioId> {
  const parse = (text: string): VfioId => {
    const id = parseUuid(text) ?? parsePciAddress(text);
    if (id === undefined) throw new UsageError(`${quote(text)} is not a UUID, nor the PCI address of a function`);
    return id;
  };
  return { placeholder, suggest, parse };
}

export const vgpuOperand = {
  operand: 'one',
  value: vfioIdValue('ID', 'vgpus'),
  help: "A UUID, or a function's address",
} as const;

export const onlyGpu = { short: 'p', value: gpuValue, help: 'Only this GPU' } as const;

/** For a command that takes some GPUs or all, with the rules of `SOME_OR_ALL`. */
export const someOrAll = {
  parent: { short: 'p', value: gpusValue, help: 'The GPU, or several with commas between them' },
  all: { help: 'Every GPU' },
} as const;

export const SOME_OR_ALL = [either('parent', 'all'), excludes('parent', 'all')];
