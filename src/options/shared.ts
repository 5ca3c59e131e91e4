/** The values, options and usage rules that several commands have. */
import { UsageError } from '../common/errors';
import { type ParentName, parseParentName, parsePciAddress, parseUuid, type Uuid } from '../common/names';
import { parseSeconds, quote } from '../common/text';
import { fileInput, type Input, textInput } from '../config/read';
import type { Rule, Suggestions, ValueSpec } from './command';

/** `forFunction` gives the command that does the same for a vGPU that is a function. */
export function uuidValue(suggest: Suggestions, forFunction?: string): ValueSpec<Uuid> {
  const parse = (text: string): Uuid => {
    const uuid = parseUuid(text);
    if (uuid !== undefined) return uuid;
    const address = forFunction && parsePciAddress(text);
    const hint = address ? `. For a vGPU that is a function, use \`mdevctl ${forFunction} ${address}\`` : '';
    throw new UsageError(`${quote(text)} is not a UUID, which has 32 hexadecimal digits${hint}`);
  };
  return { placeholder: 'UUID', suggest, parse };
}

export function textValue(placeholder: string, suggest?: Suggestions): ValueSpec<string> {
  return { placeholder, suggest, parse: (text) => text };
}

export const indexValue: ValueSpec<number> = {
  placeholder: 'INDEX',
  parse(text) {
    if (/^\+?\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
    throw new UsageError(`an index must be a whole number, not ${quote(text)}`);
  },
};

export const secondsValue: ValueSpec<number> = {
  placeholder: 'SECONDS',
  parse(text) {
    const seconds = parseSeconds(text);
    if (seconds === undefined) throw new UsageError(`${quote(text)} is not a number of seconds`);
    return seconds;
  },
};

export function pathValue(placeholder: string): ValueSpec<string> {
  const parse = (text: string): string => {
    if (text === '') throw new UsageError(`${placeholder} must not be empty`);
    return text;
  };
  return { placeholder, suggest: 'files', parse };
}

export const parentValue: ValueSpec<ParentName> = { placeholder: 'PARENT', suggest: 'parents', parse: parseParentName };

/** Stays text until the parent is known: a type's name may hold a slash, which its id may not. */
export const typeValue = textValue('TYPE', 'types');

function inputValue({ placeholder, ...path }: ValueSpec<string>): ValueSpec<Input> {
  return { placeholder, suggest: 'files', parse: (text) => fileInput(path.parse(text)), fromContent: textInput };
}

export const jsonfileValue = inputValue(textValue('FILE'));
export const fileValue = inputValue(pathValue('FILE'));

export const force = { short: 'f', help: 'Go ahead even if a callout script refuses' } as const;
export const dryRun = { help: 'Print the changes, and make none' } as const;
export const dumpjson = { help: 'Print JSON' } as const;

export function either<Name extends string>(...names: Name[]): Rule<Name> {
  return (has) => (names.some(has) ? undefined : `--${names.join(' or --')} is required`);
}

export function excludes<Name extends string>(name: Name, ...others: Name[]): Rule<Name> {
  return (has) => {
    const other = has(name) ? others.find(has) : undefined;
    return other === undefined ? undefined : `--${name} cannot be used with --${other}`;
  };
}

export function needs<Name extends string>(name: Name, ...anyOf: Name[]): Rule<Name> {
  return (has) => (!has(name) || anyOf.some(has) ? undefined : `--${name} needs --${anyOf.join(' or --')}`);
}
