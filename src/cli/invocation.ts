import { list } from '../commands/list';
import type { Command } from '../options/command';
import { COMMANDS } from './commands';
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

/** Commands that tell about the program and not the host, by name and summary. */
export const META_COMMANDS = [
  ['help', 'Show the help of a command'],
  ['version', 'Show the version'],
] as const;

/** Undefined if the words do not start with a command of the table. */
export function findInvocation(program: Program, words: readonly string[]): Invocation | undefined {
  if (program === 'lsmdev') return { command: list, prefix: program, extras: [HELP_OPTION, VERSION_OPTION], words };
  const wordsOf = ({ name }: Command): string[] => name.split(' ');
  const command = COMMANDS.find((each) => wordsOf(each).every((word, at) => word === words[at]));
  if (!command) return undefined;
  return {
    command,
    prefix: `${program} ${command.name}`,
    extras: [HELP_OPTION],
    words: words.slice(wordsOf(command).length),
  };
}

/** The commands whose names are this word and another. */
export function commandsInGroup(word: string | undefined): Command[] {
  return COMMANDS.filter(({ name }) => name.startsWith(`${word} `));
}

/** The words that may name a command, first on the line or behind a group's word. */
export function commandWords(group?: string): string[] {
  if (group !== undefined) return commandsInGroup(group).map(({ name }) => name.slice(group.length + 1));
  return [...new Set(COMMANDS.map(({ name }) => name.replace(/ .*/, ''))), ...META_COMMANDS.map(([name]) => name)];
}
