/**
 * Respells a command line with long names only, and each value as a word of its own.
 *
 * Left to itself, yargs's parser reads `-pmatrix` as seven flags, strips the quotes in `--value='x'`, and accepts
 * options that it was never told of.
 */
import { UsageError } from '../common/errors';
import { quote } from '../common/text';
import type { OptionSpec, OptionSpecs } from '../options/command';
import { didYouMean, nearest } from '../common/suggest';

export type NamedOption = readonly [name: string, spec: OptionSpec];

export function namedOptions(specs: OptionSpecs): NamedOption[] {
  return Object.entries(specs).filter(([, spec]) => !spec.operand);
}

/** `-` names standard input and `-1` is a number; anything else with a leading dash is an option. */
function isOption(word: string): boolean {
  return /^-[^\d]/s.test(word);
}

/** The options in one word, each with the value that is attached to it. */
function* optionsIn(word: string, options: readonly NamedOption[]): Generator<[NamedOption, string | undefined]> {
  const find = (spelling: string): NamedOption => {
    const option = options.find(([name, { short }]) => spelling === `--${name}` || spelling === `-${short ?? '-'}`);
    if (option && spelling !== '--') return option;
    // The whole word counts, so that -dumpjson finds its option too.
    const meant = nearest(
      word.replace(/^-+|=.*/gs, ''),
      options.map(([name]) => name),
    );
    throw new UsageError(`unknown option ${quote(spelling)}${didYouMean(meant && `--${meant}`)}`);
  };
  if (word.startsWith('--')) {
    const equals = word.indexOf('=');
    yield equals === -1 ? [find(word), undefined] : [find(word.slice(0, equals)), word.slice(equals + 1)];
    return;
  }
  for (let at = 1; at < word.length; at++) {
    const option = find(`-${word.charAt(at)}`);
    const rest = word.slice(at + 1);
    const endsWord = rest !== '' && (option[1].value !== undefined || rest.startsWith('='));
    yield [option, endsWord ? rest.replace(/^=/, '') : undefined];
    if (endsWord) return;
  }
}

/** Stops at the first of `finalFlags`, such as `help`, so that no later mistake can outrank it. */
export function respell(words: readonly string[], options: readonly NamedOption[], finalFlags: string[]): string[] {
  const pending = [...words];
  const respelled: string[] = [];
  const operands: string[] = [];
  for (let word = pending.shift(); word !== undefined; word = pending.shift()) {
    if (word === '--') operands.push(...pending.splice(0));
    else if (!isOption(word)) operands.push(word);
    else {
      for (const [[name, spec], attached] of optionsIn(word, options)) {
        if (!spec.value && attached !== undefined) throw new UsageError(`--${name} takes no value`);
        if (finalFlags.includes(name)) return [`--${name}`];
        respelled.push(`--${name}`);
        if (!spec.value) continue;
        const value = attached ?? pending.shift();
        if (value === undefined) throw new UsageError(`--${name} needs a value`);
        if (attached === undefined && isOption(value)) {
          throw new UsageError(`--${name} needs a value; if ${quote(value)} is that value, join the two with =`);
        }
        respelled.push(value);
      }
    }
  }
  return [...respelled, '--', ...operands];
}
