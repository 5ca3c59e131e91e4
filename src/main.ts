/** The whole program. */
import { answerAboutProgram } from './cli/about';
import { COMMANDS } from './cli/commands';
import { complete, COMPLETE_COMMAND } from './cli/complete';
import { findInvocation } from './cli/invocation';
import { lines } from './common/text';
import { runAsProcess } from './launch/process';

export function main(invokedAs: string, words: readonly string[]): Promise<never> {
  return runAsProcess(invokedAs, words, (program) => {
    if (words[0] === COMPLETE_COMMAND) return (host) => lines(complete(host(), program, words.slice(1)));
    return findInvocation(COMMANDS, program, words) ?? (() => answerAboutProgram(words));
  });
}
