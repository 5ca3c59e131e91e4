/** From the words behind a command's name to its typed options. */
import type { Configuration } from 'yargs-parser';
// The same parser, without the means to read configuration files, which are slow to set up.
import yargsParser from 'yargs-parser/browser';
import { UsageError } from '../common/errors';
import { parsePciAddress, parseUuid } from '../common/names';
import { quote } from '../common/text';
import type { Command, Options, OptionSpecs, ValueSpec } from '../options/command';
import { didYouMean } from '../common/suggest';
import { type NamedOption, namedOptions, respell } from './words';

export type Parsed = Options<OptionSpecs> | 'help' | 'version';

export const HELP_OPTION: NamedOption = ['help', { short: 'h', help: 'Show this help' }];
export const VERSION_OPTION: NamedOption = ['version', { short: 'V', help: 'Show the version' }];

/** Values stay text exactly as typed. */
const LITERAL: Partial<Configuration> = {
  'boolean-negation': false,
  'camel-case-expansion': false,
  'dot-notation': false,
  'nargs-eats-options': true,
  'parse-numbers': false,
  'parse-positional-numbers': false,
  'populate--': true,
};

/** The text of each option that was given. A flag has the empty text. */
function collect(words: string[], options: readonly NamedOption[]): { texts: Map<string, string>; operands: string[] } {
  const valued = options.filter(([, spec]) => spec.value).map(([name]) => name);
  const flags = options.filter(([, spec]) => !spec.value).map(([name]) => name);
  const narg = Object.fromEntries(valued.map((name) => [name, 1]));
  const argv = yargsParser(words, { string: valued, narg, count: flags, configuration: LITERAL });

  const texts = new Map<string, string>();
  for (const [name] of options) {
    const found: unknown = argv[name];
    if (typeof found === 'string') texts.set(name, found);
    else if (found === 1) texts.set(name, '');
    else if (found) throw new UsageError(`--${name} is given more than once`);
  }
  return { texts, operands: (argv['--'] ?? []).map(String) };
}

/** What is wrong with giving these options together, if anything. */
export function usageFault({ options, rules = [] }: Command, has: (name: string) => boolean): string | undefined {
  for (const [name, { required, operand, value }] of Object.entries(options)) {
    if (has(name)) continue;
    if (operand === 'one' || (operand && required)) return `${value?.placeholder} is required`;
    if (required) return `--${name} is required`;
  }
  return rules.map((rule) => rule(has)).find((fault) => fault !== undefined);
}

/** `given` has the words of each option that was given. A flag has none, and only an operand can have several. */
export function typedOptions(
  command: Command,
  given: ReadonlyMap<string, readonly string[]>,
  parse = (spec: ValueSpec, text: string): unknown => spec.parse(text),
): Options<OptionSpecs> {
  const fault = usageFault(command, (name) => given.has(name));
  if (fault !== undefined) throw new UsageError(fault);
  const typed = Object.entries(command.options).map(([name, { value, operand }]) => {
    if (!value) return [name, given.has(name)];
    const values = (given.get(name) ?? []).map((text) => parse(value, text));
    return [name, operand === 'any' ? values : values[0]];
  });
  return Object.fromEntries(typed) as Options<OptionSpecs>;
}

/** How a bare word should have been given, if its form tells. */
function optionFor(word: string, options: readonly NamedOption[]): string | undefined {
  const has = (wanted: string): boolean => options.some(([name]) => name === wanted);
  if (parseUuid(word) !== undefined && has('uuid')) return `-u ${word}`;
  if ((parsePciAddress(word) !== undefined || /^(matrix|\w\.\w\.\w{4})$/.test(word)) && has('parent')) {
    return `-p ${word}`;
  }
  return has(word) ? `--${word}` : undefined;
}

/** `extras` are the options that end the program before the command runs. */
export function parseOptions(command: Command, words: readonly string[], extras: readonly NamedOption[]): Parsed {
  const options = [...namedOptions(command.options), ...extras];
  const finalFlags = extras.map(([name]) => name);
  const { texts, operands } = collect(respell(words, options, finalFlags), options);
  if (texts.has('help')) return 'help';
  if (texts.has('version')) return 'version';

  const given = new Map([...texts].map(([name, text]) => [name, [text]]));
  for (const [name, { operand }] of Object.entries(command.options)) {
    if (operand && operands.length > 0) given.set(name, operands.splice(0, operand === 'any' ? Infinity : 1));
  }
  const [stray] = operands;
  if (stray !== undefined) {
    throw new UsageError(`unexpected argument ${quote(stray)}${didYouMean(optionFor(stray, options))}`);
  }
  return typedOptions(command, given);
}
