/** The whole program. */
import { answerAboutProgram } from './cli/about';
import { COMMANDS } from './cli/commands';
import { complete, COMPLETE_COMMAND } from './cli/complete';
import { findInvocation } from './cli/invocation';
import { lines } from './common/text';
import { runAsProcess } from './launch/process';
import { VIRSH_COMMAND } from './sandbox/libvirt-files';
import { simulateVirsh } from './sandbox/virsh';

export function main(invokedAs: string, words: readonly string[]): Promise<never> {
  return runAsProcess(invokedAs, words, (program) => {
    if (words[0] === COMPLETE_COMMAND) return (host) => lines(complete(host(), program, words.slice(1)));
    if (words[0] === VIRSH_COMMAND) return (host) => simulateVirsh(host().root, words.slice(1));
    return findInvocation(COMMANDS, program, words) ?? (() => answerAboutProgram(words));
  });
}
