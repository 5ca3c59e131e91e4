import { Failure, messageOf, Reported, UsageError } from '../common/errors';
import { Log, LOG_LEVELS } from '../common/log';
import type { Host } from '../host/host';
import { Interrupts } from '../system/interrupts';
import { secondsSinceFork } from '../system/processes';
import { createHost } from './create-host';
import { logLevelOf, settingsOf } from './environment';
import { commandHelp, usageLines, versionLine } from './help';
import type { Invocation, Program } from './invocation';
import { parseOptions } from './parse';
import { Terminal } from './terminal';

const EXIT = { success: 0, failure: 1, usage: 2 } as const;

async function invoke(program: Program, invocation: Invocation, terminal: Terminal, host: () => Host): Promise<void> {
  const options = parseOptions(invocation.command, invocation.words, invocation.extras);
  if (options === 'help') terminal.print(await commandHelp(invocation));
  else if (options === 'version') terminal.print(versionLine(program));
  else await invocation.command.run(host(), options);
}

/** A command, or what gives the answer to words that are none. */
export type Task = Invocation | ((host: () => Host) => Promise<string> | string);

/** Runs one command line, and returns the exit status. */
export async function run(
  program: Program,
  words: readonly string[],
  task: Task,
  env: NodeJS.ProcessEnv,
): Promise<number> {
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
  const invocation = typeof task === 'function' ? undefined : task;
  try {
    if (typeof task === 'function') terminal.print(await task(host));
    else await invoke(program, task, terminal, host);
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
