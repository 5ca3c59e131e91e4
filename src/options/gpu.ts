/** The values and options of the `gpu` commands. */
import { Failure, UsageError } from '../common/errors';
import { MOST_FUNCTIONS } from '../common/limits';
import { parsePciAddress, parseVfioId, type PciAddress, type VfioId } from '../common/names';
import { hasControlCharacter, quote } from '../common/text';
import { type Binding, BINDINGS, parseParams, type TypeCount } from '../common/vgpu';
import type { Suggestions, ValueSpec } from './command';
import { either, excludes } from './shared';

function parseGpu(text: string): PciAddress {
  const address = parsePciAddress(text.trim());
  if (address === undefined) {
    throw new UsageError(`${quote(text)} is not the PCI address of a GPU, such as 0000:41:00.0`);
  }
  return address;
}

function parseCount(text: string, what: string, least: number, expected: string): number {
  if (!/^\d+$/.test(text) || Number(text) < least) {
    throw new UsageError(`${what} must be ${expected}, not ${quote(text)}`);
  }
  if (Number(text) > MOST_FUNCTIONS) throw new UsageError(`${what} is over the limit of ${MOST_FUNCTIONS}`);
  return Number(text);
}

const gpuValue: ValueSpec<PciAddress> = { placeholder: 'GPU', suggest: 'gpus', parse: parseGpu };

const gpusValue: ValueSpec<PciAddress[]> = {
  placeholder: 'GPU',
  suggest: 'gpus',
  isList: true,
  parse: (text) => [...new Set(text.split(',').map(parseGpu))],
};

export const functionCountValue: ValueSpec<number> = {
  placeholder: 'N',
  parse: (text) =>
    parseCount(text, '--functions', 1, 'a whole number from 1 (`mdevctl gpu clear --disable` turns them off)'),
};

export const numaNodeValue: ValueSpec<number> = {
  placeholder: 'NODE',
  parse: (text) => parseCount(text, '--numa', 0, "a NUMA node's number"),
};

export const paramsValue: ValueSpec<string> = {
  placeholder: 'TEXT',
  parse(text) {
    if (text.includes('\t')) {
      throw new Failure(`the parameters ${quote(text)} hold a tab`, 'Separate them with commas.');
    }
    return parseParams(text);
  },
};

export const bindingValue: ValueSpec<Binding> = {
  placeholder: 'DRIVER',
  choices: BINDINGS,
  parse(text) {
    const binding = BINDINGS.find((each) => each === text);
    if (binding === undefined) throw new UsageError(`--bind must be ${BINDINGS.join(' or ')}, not ${quote(text)}`);
    return binding;
  },
};

export const ownerValue: ValueSpec<string> = {
  placeholder: 'NAME',
  parse(text) {
    if (text !== '' && !hasControlCharacter(text.replaceAll('\t', ' ')) && text.isWellFormed()) return text;
    throw new UsageError(`an owner must be one line of text, not ${quote(text)}`);
  },
};

export const typeCountValue: ValueSpec<TypeCount> = {
  placeholder: 'TYPE=COUNT',
  suggest: 'gpu-type-counts',
  parse(word) {
    const equals = word.lastIndexOf('=');
    const text = word.slice(0, Math.max(equals, 0)).trim();
    const count = word.slice(equals + 1).trim();
    if (text !== '' && count.toLowerCase() === 'max') return { text, count: 'max' };
    if (text !== '') {
      return { text, count: parseCount(count, `the count of ${quote(text)}`, 0, 'a whole number or max') };
    }
    const address = parsePciAddress(word);
    throw new UsageError(
      `${quote(word)} is not TYPE=COUNT${address ? `; did you mean \`-p ${address}\`?` : ', such as L40S-4Q=8'}`,
    );
  },
};

export function vfioIdValue(placeholder: string, suggest: Suggestions): ValueSpec<VfioId> {
  const parse = (text: string): VfioId => {
    const id = parseVfioId(text);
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
