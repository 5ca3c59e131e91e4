import { findInvocation } from '../cli/invocation';
import type { Command } from '../options/command';
import { runAsProcess } from './process';
import type * as Main from '../main';

/** The program with only these commands, for a bundle that is smaller than the whole, and so starts sooner. */
export function programWith(commands: readonly Command[]): typeof Main.main {
  return (invokedAs, words) =>
    runAsProcess(invokedAs, words, (program) => {
      const invocation = findInvocation(commands, program, words);
      if (!invocation) throw new Error(`this bundle lacks the command ${words.slice(0, 2).join(' ')}`);
      return invocation;
    });
}
