import { createHost } from '../../src/cli/create-host';
import { COMMANDS } from '../../src/cli/commands';
import { findInvocation } from '../../src/cli/invocation';
import { parseOptions } from '../../src/cli/parse';
import { Failure, UsageError } from '../../src/common/errors';
import { Log } from '../../src/common/log';
import { textInput } from '../../src/config/read';
import { Interrupts } from '../../src/system/interrupts';

/** The program's own view of a root. What it prints is added to `printed`. */
export function hostOn(root, printed = { stdout: '', stderr: '' }) {
  const log = new Log('warn', (text) => (printed.stderr += text));
  const print = (text) => (printed.stdout += text);
  const output = { print, printFile: print, progress() {}, unlessDelivered() {} };
  const caller = { log, output, interrupts: new Interrupts(), secondsSinceAsked: () => 0 };
  return createHost({ root, scriptSeconds: 60, lockSeconds: 60, sriovSeconds: 60, graceSeconds: 600 }, caller);
}

/**
 * Runs a command on real files without starting Node again, which property tests would do thousands of times.
 * Only the errors that become a plain message are caught. `files` has the text for each option that is given as -.
 */
export async function runInProcess(root, words, files = {}) {
  const result = { status: 0, stdout: '', stderr: '' };
  try {
    const { command, words: rest, extras } = findInvocation(COMMANDS, 'mdevctl', words);
    const options = parseOptions(command, rest, extras);
    if (typeof options === 'string') return result;
    const inputs = Object.entries(files).map(([name, text]) => [name, textInput(text)]);
    await command.run(hostOn(root, result), { ...options, ...Object.fromEntries(inputs) });
  } catch (error) {
    if (!(error instanceof Failure || error instanceof UsageError)) throw error;
    result.status = error instanceof Failure ? 1 : 2;
    result.stderr += error.message;
  }
  return result;
}
