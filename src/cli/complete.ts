/** Answers the shells' completion scripts, which call `PROGRAM __complete WORD... WORD_BEING_TYPED`. */
import { isParentName, type ParentName, parsePciAddress } from '../common/names';
import { shellWord } from '../common/text';
import { Inventory } from '../gpu/inventory';
import { observeSysfs } from '../gpu/observe';
import type { Host } from '../host/host';
import type { Suggestions, ValueSpec } from '../options/command';
import { COMMANDS, commandWords } from './commands';
import { findInvocation, type Program } from './invocation';
import { type NamedOption, namedOptions } from './words';

export const COMPLETE_COMMAND = '__complete';

/** In place of candidates: the shell is to complete file names itself. No candidate holds a slash. */
const FILES = '/files';

/** The ids, and the last words of the names, which need no quoting. */
function gpuTypeWords(host: Host, parent: ParentName | undefined): string[] {
  const address = parsePciAddress(parent?.split(',')[0] ?? '');
  const entries = new Inventory(host).gpus().filter((entry) => address === undefined || entry.address === address);
  const types = observeSysfs(host, entries).flatMap(({ catalogue }) => catalogue);
  return types.flatMap(({ id, name }) => [id, ...(name?.split(' ').slice(-1) ?? [])]);
}

function valuesOf(host: Host, kind: Suggestions | undefined, parent: ParentName | undefined): string[] {
  const { sysfs, config } = host;
  const defined = (): string[] => config.scan({ parent }).entries.map((entry) => entry.uuid);
  const running = (): string[] => sysfs.allRunning().map((device) => device.uuid);
  switch (kind) {
    case 'defined-uuids':
      return defined();
    case 'running-uuids':
      return running();
    case 'uuids':
      return [...defined(), ...running()];
    case 'parents':
      return [...sysfs.parents(), ...config.scan().entries.map((entry) => entry.parent)];
    case 'types':
      return (parent ? [parent] : sysfs.parents()).flatMap((each) => sysfs.typeIds(each));
    case 'gpus':
      return new Inventory(host).gpus().map(({ address }) => address);
    case 'gpu-types':
      return gpuTypeWords(host, parent);
    case 'gpu-type-counts':
      return gpuTypeWords(host, parent).map((word) => `${word}=`);
    case 'vgpus':
      return new Inventory(host).gpus().flatMap(({ vgpus }) => vgpus.map(({ id }) => id));
    case 'domains':
      return host.vms
        .all()
        .flatMap(({ manager, name }) => (manager === 'libvirt' && shellWord(name) === name ? name : []));
    case 'files':
      return [FILES];
    case undefined:
      return [];
  }
}

/** The option that takes the next word as its value, if this word ends with one. */
function awaitingValue(word: string | undefined, options: readonly NamedOption[]): NamedOption | undefined {
  const letters = /^-([a-zA-Z]+)$/.exec(word ?? '')?.[1] ?? '';
  const valued = options.filter(([, spec]) => spec.value);
  const firstValued = [...letters].findIndex((letter) => valued.some(([, { short }]) => short === letter));
  const last = firstValued === letters.length - 1 ? letters.at(-1) : undefined;
  return valued.find(([name, { short }]) => word === `--${name}` || (short !== undefined && short === last));
}

function givenParent(words: readonly string[], options: readonly NamedOption[]): ParentName | undefined {
  const texts = words.map((word, at) =>
    awaitingValue(words[at - 1], options)?.[0] === 'parent' ? word : /^(?:--parent=|-p=?)(.+)/.exec(word)?.[1],
  );
  return texts.filter((text) => text !== undefined).find(isParentName);
}

function candidates(host: Host, program: Program, before: readonly string[], current: string): string[] {
  const invocation = findInvocation(COMMANDS, program, before);
  if (!invocation) {
    const [group, ...extra] = before[0] === 'help' ? before.slice(1) : before;
    if (extra.length > 0) return [];
    return before.length === 0 && current.startsWith('-') ? ['--help', '--version'] : commandWords(group);
  }
  const { command, words, extras } = invocation;
  const options = [...namedOptions(command.options), ...extras];
  const values = (value: ValueSpec | undefined): string[] => [
    ...(value?.choices ?? valuesOf(host, value?.suggest, givenParent(words, options))),
  ];

  const awaiting = awaitingValue(words.at(-1), options);
  if (awaiting) return values(awaiting[1].value);
  const joined = options.find(([name]) => current.startsWith(`--${name}=`));
  if (joined) {
    return values(joined[1].value).map((value) => (value === FILES ? value : `--${joined[0]}=${value}`));
  }
  const operands = Object.values(command.options).filter((spec) => spec.operand);
  const given = words.filter((word, at) => !/^-./.test(word) && !awaitingValue(words[at - 1], options));
  const operand = operands[given.length] ?? operands.at(-1);
  if (operand && !current.startsWith('-')) return values(operand.value);
  return options.map(([name]) => `--${name}`).filter((option) => !words.includes(option));
}

export function complete(host: Host, program: Program, words: readonly string[]): string[] {
  const current = words.at(-1) ?? '';
  const found = new Set(candidates(host, program, words.slice(0, -1), current));
  return [...found].filter((candidate) => candidate === FILES || candidate.startsWith(current)).sort();
}
