/** The commands as methods: their names, their parameters, and the OpenRPC document that describes both. */
import { version } from '../../../package.json';
import { UsageError } from '../../common/errors';
import { describeJson, type JsonObject } from '../../common/json';
import { didYouMean, nearest } from '../../common/suggest';
import { quote } from '../../common/text';
import type { Command, Options, OptionSpec, OptionSpecs } from '../../options/command';
import { typedOptions, usageFault } from '../parse';

export type Methods = ReadonlyMap<string, Command>;

export function methodsOf(commands: readonly Command[]): Methods {
  return new Map(
    commands.filter(({ isNoMethod }) => !isNoMethod).map((command) => [command.name.replaceAll(' ', '.'), command]),
  );
}

/** Undefined for a flag that is off. */
function wordsOf(name: string, { value, operand }: OptionSpec, json: unknown): string[] | undefined {
  if (!value) {
    if (typeof json !== 'boolean') throw new UsageError(`"${name}" must be true or false, not ${describeJson(json)}`);
    return json ? [] : undefined;
  }
  if (value.fromContent) return [typeof json === 'string' ? json : JSON.stringify(json)];
  const words = ((operand === 'any' || value.isList) && Array.isArray(json) ? json : [json]).map((item: unknown) => {
    if (typeof item === 'number') return String(item);
    // No command line can carry these, so no command expects them.
    if (typeof item === 'string' && !item.includes('\0') && item.isWellFormed()) return item;
    throw new UsageError(`"${name}" must be text or a number, not ${describeJson(item)}`);
  });
  if (value.isList) return [words.join()];
  return words.length > 0 ? words : undefined;
}

/** A command that can print JSON does so, unless another of its options rules that out. */
export function optionsFromParams(command: Command, params: JsonObject): Options<OptionSpecs> {
  const given = new Map<string, string[]>();
  for (const [name, json] of Object.entries(params)) {
    const spec = Object.hasOwn(command.options, name) ? command.options[name] : undefined;
    if (!spec) {
      throw new UsageError(
        `unknown parameter ${quote(name)}${didYouMean(nearest(name, Object.keys(command.options)))}`,
      );
    }
    const words = json === null ? undefined : wordsOf(name, spec, json);
    if (words) given.set(name, words);
  }
  if ('dumpjson' in command.options && !usageFault(command, (name) => name === 'dumpjson' || given.has(name))) {
    given.set('dumpjson', []);
  }
  return typedOptions(command, given, (spec, text) => (spec.fromContent ? spec.fromContent(text) : spec.parse(text)));
}

function schemaOf({ value, operand }: OptionSpec): object {
  if (!value) return { type: 'boolean' };
  if (value.fromContent) return { type: ['object', 'array', 'string'] };
  const one = { type: ['string', 'number'] };
  return operand === 'any' || value.isList ? { anyOf: [one, { type: 'array', items: one }] } : one;
}

function describeMethod([name, { summary, details, options }]: readonly [string, Command]): object {
  const params = Object.entries(options).map(([option, spec]) => ({
    name: option,
    description: spec.value?.fromContent ? "The file's content: the JSON itself, or its text" : spec.help,
    required: spec.required === true || spec.operand === 'one',
    schema: schemaOf(spec),
  }));
  const result = 'dumpjson' in options ? ['array', 'object', 'string'] : ['string', 'null'];
  return {
    ...{ name, summary, description: details, paramStructure: 'by-name' },
    // OpenRPC wants those that are required first.
    params: params.sort((a, b) => Number(b.required) - Number(a.required)),
    result: { name: 'result', schema: { type: result } },
  };
}

export function openRpcDocument(methods: Methods): object {
  return { openrpc: '1.3.2', info: { title: 'mdevctl', version }, methods: [...methods].map(describeMethod) };
}
