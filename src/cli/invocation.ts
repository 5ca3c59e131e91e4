import { list } from '../commands/list';
import type { Command } from '../options/command';
import { HELP_OPTION, VERSION_OPTION } from './parse';
import type { NamedOption } from './words';

export type Program = 'mdevctl' | 'lsmdev';

/** A command, as one of the two programs offers it. */
export interface Invocation {
  readonly command: Command;
  /** What is typed to reach it. */
  readonly prefix: string;
  readonly extras: readonly NamedOption[];
  /** The words that follow the prefix. */
  readonly words: readonly string[];
}

/** Undefined if the words do not start with a command of the table. */
export function findInvocation(
  table: readonly Command[],
  program: Program,
  words: readonly string[],
): Invocation | undefined {
  if (program === 'lsmdev') return { command: list, prefix: program, extras: [HELP_OPTION, VERSION_OPTION], words };
  const wordsOf = ({ name }: Command): string[] => name.split(' ');
  const command = table.find((each) => wordsOf(each).every((word, at) => word === words[at]));
  if (!command) return undefined;
  return {
    command,
    prefix: `${program} ${command.name}`,
    extras: [HELP_OPTION],
    words: words.slice(wordsOf(command).length),
  };
}
