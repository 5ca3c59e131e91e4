/** How a command declares itself. The one declaration feeds parsing, help and completions. */
import type { Host } from '../host/host';

/** What a shell may offer for a value. */
export type Suggestions =
  | 'defined-uuids'
  | 'running-uuids'
  | 'uuids'
  | 'parents'
  | 'types'
  | 'files'
  | 'gpus'
  | 'gpu-types'
  | 'gpu-type-counts'
  | 'vgpus'
  | 'domains';

export interface ValueSpec<Value = unknown> {
  /** How the value is named in help, such as `UUID`. */
  readonly placeholder: string;
  readonly suggest?: Suggestions;
  /** All the values, where they are few and the same on every host. */
  readonly choices?: readonly string[];
  /** Throws UsageError for text of the wrong form, and Failure for a name that is refused. */
  parse(text: string): Value;
  /** For a file. A request gives its content as text, in place of a path. */
  readonly fromContent?: (text: string) => Value;
  /** What a request gives, where that is not simply a file's content. */
  readonly requestHelp?: string;
  /** Several may be given, with commas between them. */
  readonly isList?: true;
}

export interface OptionSpec {
  readonly help: string;
  readonly short?: string;
  /** Without one, the option is a flag. */
  readonly value?: ValueSpec;
  readonly required?: true;
  /** Given as a bare word, not behind a name: exactly `one` of them, one `optional`, or `any` number. They are filled in order. */
  readonly operand?: 'one' | 'optional' | 'any';
}

export type OptionSpecs = Readonly<Record<string, OptionSpec>>;

type ValueOf<Spec> = Spec extends { value: ValueSpec<infer Value> }
  ? Spec extends { operand: 'any' }
    ? Value[]
    : Spec extends { required: true } | { operand: 'one' }
      ? Value
      : Value | undefined
  : boolean;

export type Options<Specs extends OptionSpecs> = { readonly [Name in keyof Specs]: ValueOf<Specs[Name]> };

/** Says what is wrong with a combination of options, if anything. */
export type Rule<Name extends string = string> = (has: (name: Name) => boolean) => string | undefined;

export interface Command<Specs extends OptionSpecs = OptionSpecs> {
  /** One word, or a group's word and another. */
  readonly name: string;
  readonly summary: string;
  /** What follows the name in the usage line. */
  readonly synopsis: string;
  readonly details?: string;
  /** `mdevctl rpc` does not offer it. */
  readonly isNoMethod?: true;
  readonly options: Specs;
  readonly rules?: readonly Rule<keyof Specs & string>[];
  /** Pairs of what follows the name, and what that does. */
  readonly examples: readonly (readonly [string, string])[];
  run(host: Host, options: Options<Specs>): Promise<void> | void;
}

/** Checks a command's body against its own options, and then lets it stand in a table with the others. */
export function declareCommand<const Specs extends OptionSpecs>(command: Command<Specs>): Command {
  return command as unknown as Command;
}
