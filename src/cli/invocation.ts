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
  const command = COMMANDS.find(({ name }) => name === words[0]);
  return command && { command, prefix: `${program} ${command.name}`, extras: [HELP_OPTION], words: words.slice(1) };
}
