/** The program with only the seven commands that libvirt calls. It is a third smaller, and so starts sooner. */
import { findInvocation } from './cli/invocation';
import { define } from './commands/define';
import { list } from './commands/list';
import { modify } from './commands/modify';
import { start } from './commands/start';
import { stop } from './commands/stop';
import { types } from './commands/types';
import { undefine } from './commands/undefine';
import { runAsProcess } from './launch/process';

export function main(invokedAs: string, words: readonly string[]): Promise<never> {
  return runAsProcess(invokedAs, words, (program) => {
    const invocation = findInvocation([types, list, define, modify, undefine, start, stop], program, words);
    if (!invocation) throw new Error(`this bundle lacks the command ${words[0]}`);
    return invocation;
  });
}
