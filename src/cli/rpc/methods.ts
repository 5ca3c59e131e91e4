/** The commands as methods: their names, their parameters, and the OpenRPC document that describes both. */
import { version } from '../../../package.json';
import { type FailureKind, UsageError } from '../../common/errors';
import { describeJson, type JsonObject } from '../../common/json';
import { didYouMean, nearest } from '../../common/suggest';
import { quote } from '../../common/text';
import { stringifyKeepingNumbers, wouldBeRounded, WrittenNumber } from '../../common/written-number';
import type { Command, Options, OptionSpec, OptionSpecs, ValueSpec } from '../../options/command';
import { typedOptions, usageFault } from '../parse';

export type Methods = ReadonlyMap<string, Command>;

export function methodsOf(commands: readonly Command[]): Methods {
  return new Map(
    commands.filter(({ isNoMethod }) => !isNoMethod).map((command) => [command.name.replaceAll(' ', '.'), command]),
  );
}

/** An option that takes text gets the number as it was written. One that counts takes 2.0 for 2, and 1e3 for 1000. */
function numberAsWord(value: ValueSpec, { text }: WrittenNumber): string {
  try {
    value.parse(text);
    return text;
  } catch {
    return wouldBeRounded(text) ? text : String(Number(text));
  }
}

/** Undefined for a flag that is off. */
function wordsOf(name: string, { value, operand }: OptionSpec, json: unknown): string[] | undefined {
  if (!value) {
    if (typeof json !== 'boolean') throw new UsageError(`"${name}" must be true or false, not ${describeJson(json)}`);
    return json ? [] : undefined;
  }
  if (value.fromContent) return [typeof json === 'string' ? json : stringifyKeepingNumbers(json)];
  const words = ((operand === 'any' || value.isList) && Array.isArray(json) ? json : [json]).map((item: unknown) => {
    if (typeof item === 'number') return String(item);
    if (item instanceof WrittenNumber) return numberAsWord(value, item);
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

/** Any command that prints text may have none to print, as `status` with `metrics` on a host without devices. */
function resultTypes({ options, rules = [] }: Command): string[] {
  const text = ['string', 'null'];
  if (!('dumpjson' in options)) return text;
  const rulesJsonOut = (option: string): boolean =>
    rules.some((rule) => rule((name) => name === option || name === 'dumpjson') !== rule((name) => name === option));
  return ['array', 'object', ...(Object.keys(options).some(rulesJsonOut) ? text : [])];
}

const KINDS: Readonly<Record<FailureKind, string>> = {
  'no-room': 'The type exists, but no more of it fit.',
  'unknown-type': 'The type is not offered.',
  'unknown-device': 'The device, the parent or the GPU is not there.',
  'in-use': 'A VM or another process holds the device.',
  stopped: 'The GPU is out of service.',
  vetoed: 'A callout script has refused.',
  driver: "The driver or its vendor's tool has refused or failed.",
  lock: 'Another command has held a lock for too long, or no lock could be taken.',
  other: 'Anything else.',
};

/** OpenRPC has no place for a schema of an error's data, so the error points to one among the components. */
const COMPONENTS = {
  errors: {
    Failure: { code: 1, message: 'The command has failed', data: { schema: '#/components/schemas/FailureData' } },
  },
  schemas: {
    FailureData: {
      type: 'object',
      required: ['kind', 'advice', 'result'],
      properties: {
        kind: {
          description: 'A stable word for the cause, or for the first of several',
          enum: Object.keys(KINDS),
          oneOf: Object.entries(KINDS).map(([kind, description]) => ({ const: kind, description })),
        },
        advice: { description: 'The next step, for people', type: ['string', 'null'] },
        result: { description: 'Whatever the command printed', type: ['array', 'object', 'string', 'null'] },
      },
    },
  },
};

function describeMethod([name, command]: readonly [string, Command]): object {
  const { summary, details, options } = command;
  const params = Object.entries(options).map(([option, spec]) => ({
    name: option,
    description: spec.value?.fromContent
      ? (spec.value.requestHelp ?? "The file's content: the JSON itself, or its text")
      : spec.help,
    required: spec.required === true || spec.operand === 'one',
    schema: schemaOf(spec),
  }));
  return {
    ...{ name, summary, description: details, paramStructure: 'by-name' },
    // OpenRPC wants those that are required first.
    params: params.sort((a, b) => Number(b.required) - Number(a.required)),
    result: { name: 'result', schema: { type: resultTypes(command) } },
    errors: [{ $ref: '#/components/errors/Failure' }],
  };
}

export function openRpcDocument(methods: Methods): object {
  return {
    openrpc: '1.3.2',
    info: { title: 'mdevctl', version },
    methods: [...methods].map(describeMethod),
    components: COMPONENTS,
  };
}
