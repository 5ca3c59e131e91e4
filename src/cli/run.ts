import { Failure, messageOf, Reported, UsageError } from '../common/errors';
import { Log, LOG_LEVELS } from '../common/log';
import { lines } from '../common/text';
import type { Host } from '../host/host';
import { Interrupts } from '../system/interrupts';
import { secondsSinceFork } from '../system/processes';
import { answerAboutProgram, versionLine } from './about';
import { complete, COMPLETE_COMMAND } from './complete';
import { createHost } from './create-host';
import { logLevelOf, settingsOf } from './environment';
import { commandHelp, usageLines } from './help';
import { findInvocation, type Invocation, type Program } from './invocation';
import { parseOptions } from './parse';
import { Terminal } from './terminal';

const EXIT = { success: 0, failure: 1, usage: 2 } as const;

async function invoke(program: Program, invocation: Invocation, terminal: Terminal, host: () => Host): Promise<void> {
  const options = parseOptions(invocation.command, invocation.words, invocation.extras);
  if (options === 'help') terminal.print(await commandHelp(invocation));
  else if (options === 'version') terminal.print(versionLine(program));
  else await invocation.command.run(host(), options);
}

/** Runs one command line, and returns the exit status. */
export async function run(program: Program, words: readonly string[], env: NodeJS.ProcessEnv): Promise<number> {
  const terminal = new Terminal();
  const level = logLevelOf(env);
  const log = new Log(level ?? 'warn', (text) => terminal.printError(text));
  if (level === undefined) log.warn(`ignoring MDEVCTL_LOG, which must be one of ${LOG_LEVELS.join(', ')}`);
  const host = (): Host =>
    createHost(settingsOf(env), {
      log,
      output: terminal,
      interrupts: new Interrupts(),
      secondsSinceAsked: secondsSinceFork,
    });
  const invocation = findInvocation(program, words);
  try {
    if (words[0] === COMPLETE_COMMAND) terminal.print(lines(complete(host(), program, words.slice(1))));
    else if (invocation) await invoke(program, invocation, terminal, host);
    else terminal.print(await answerAboutProgram(words));
    await terminal.finish();
    return EXIT.success;
  } catch (error) {
    if (error instanceof UsageError) {
      const usage = invocation ? `\n${usageLines(invocation, 2)}` : '';
      const pointer = words.length > 0 ? `\nSee \`${invocation?.prefix ?? program} --help\`.` : '';
      log.error(`${error.message}${usage}${pointer}`);
      return EXIT.usage;
    }
    if (!(error instanceof Reported)) log.error(messageOf(error));
    if (!(error instanceof Failure) && error instanceof Error) log.debug(error.stack ?? '');
    return EXIT.failure;
  }
}
