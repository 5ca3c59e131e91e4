import { accessSync, constants } from 'node:fs';
import { causeOf } from '../common/errors';
import { sizeLimit } from '../common/limits';
import type { Log } from '../common/log';
import type { Interrupts } from '../system/interrupts';
import { now, Wait, within } from '../system/waiting';
import type { Script } from './discovery';
import { closePipes, createPipes, Exchange, type Pipes } from './pipes';
import { argumentsOf, type Call, inputOf } from './protocol';

/** How a script's run came to an end. */
export type Ending =
  | { readonly kind: 'exited'; readonly status: number }
  | { readonly kind: 'crashed'; readonly signal: string }
  /** It is no program that this user can execute. */
  | { readonly kind: 'unrunnable'; readonly reason: string }
  /** We ended it, or could not start it for a reason that is not its own. */
  | { readonly kind: 'aborted'; readonly reason: string; readonly advice?: string };

/** What went wrong, as the rest of a sentence about the program. Undefined for success. */
export function faultOf(ending: Ending): { readonly reason: string; readonly advice?: string } | undefined {
  if (ending.kind === 'crashed') return { reason: `was killed by ${ending.signal}` };
  if (ending.kind !== 'exited') return ending;
  return ending.status === 0 ? undefined : { reason: `failed with exit status ${ending.status}` };
}

export type Outcome = Ending & { readonly stdout: string; readonly stderr: string };

export interface RunnerContext {
  readonly log: Log;
  readonly interrupts: Interrupts;
  /** 0 for no limit. */
  readonly timeoutSeconds: number;
}

export interface Executable {
  readonly path: string;
  readonly args: readonly string[];
  readonly input: string;
  readonly outputLimit?: number;
  /** Changes to our environment. Undefined removes a variable. */
  readonly env?: Readonly<Record<string, string | undefined>>;
  /** A time limit of its own, which counts where it is shorter than that of scripts. */
  readonly seconds?: number | undefined;
}

interface Running {
  readonly pid: number | undefined;
  readonly ending: Promise<Ending>;
}

const TICK_MS = 10;
/** How long a script may go on after we are interrupted. A `pre` that is cut short cannot be matched by its `post`. */
const INTERRUPT_GRACE_MS = 5000;
const TERMINATION_GRACE_MS = 1000;
const UNRUNNABLE_CODES = ['EACCES', 'ENOENT', 'ENOEXEC', 'EPERM'];

/** execa enters our directory anew, which fails if it is gone, or is a home on NFS that root may not enter. */
function workingDirectory(): string {
  try {
    accessSync(process.cwd(), constants.X_OK);
    return process.cwd();
  } catch {
    return '/';
  }
}

export async function launch(
  { path, args, env }: Pick<Executable, 'path' | 'args' | 'env'>,
  descriptors: readonly (number | 'ignore')[],
): Promise<Running> {
  const { execa } = await import('execa');
  // execa takes any descriptor, though its types admit only the first few.
  const stdio = descriptors as [0, 1, 2];
  // In a process group of its own, the script can be ended with its children, and Ctrl-C does not cut a `post` short.
  const subprocess = execa(path, args, {
    stdio,
    env,
    cwd: workingDirectory(),
    detached: true,
    reject: false,
  });
  const ending = subprocess.then(({ exitCode, signal, code, originalMessage }): Ending => {
    if (exitCode !== undefined) return { kind: 'exited', status: exitCode };
    if (signal !== undefined) return { kind: 'crashed', signal };
    const reason = `could not be started (${code ?? originalMessage})`;
    return { kind: UNRUNNABLE_CODES.includes(code ?? '') ? 'unrunnable' : 'aborted', reason };
  });
  return { pid: subprocess.pid, ending };
}

/** Ends a script and its children. One that is stuck in the kernel is left behind, not waited for. */
async function terminate(running: Running): Promise<void> {
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    try {
      if (running.pid !== undefined) process.kill(-running.pid, signal);
    } catch {
      return;
    }
    await within(TERMINATION_GRACE_MS, running.ending);
  }
}

function flooded({ outputLimit }: Exchange): Ending {
  return { kind: 'aborted', reason: `printed more than ${sizeLimit(outputLimit)}` };
}

/** Runs scripts as direct children, one at a time. A script is done when it exits, whatever it left running. */
export class ScriptRunner {
  private sparePipes: Pipes | undefined;

  constructor(private readonly context: RunnerContext) {}

  run({ path }: Script, call: Call, seconds?: number): Promise<Outcome> {
    return this.runProgram({ path, args: argumentsOf(call), input: inputOf(call), seconds });
  }

  /** Never throws: what follows a script, such as `post`, must still happen. */
  async runProgram(program: Executable): Promise<Outcome> {
    this.context.log.debug(`running ${program.path} ${program.args.join(' ')}`);
    try {
      return await this.context.interrupts.deferring(() => this.converse(program));
    } catch (error) {
      return { kind: 'aborted', reason: `could not be started (${causeOf(error)})`, stdout: '', stderr: '' };
    }
  }

  /** For a process that outlives its command. */
  close(): void {
    if (this.sparePipes) closePipes(this.sparePipes);
    this.sparePipes = undefined;
  }

  private async converse(program: Executable): Promise<Outcome> {
    const signalsBefore = this.context.interrupts.count;
    // execa loads while the shell makes the pipes.
    const [pipes] = await Promise.all([this.sparePipes ?? createPipes(), import('execa')]);
    const exchange = new Exchange(pipes, program.input, program.outputLimit);
    let ending: Ending;
    try {
      ending = await this.watch(program, await launch(program, exchange.stdio), exchange, signalsBefore);
    } finally {
      this.sparePipes = exchange.finish();
    }
    return exchange.overflowed ? { ...flooded(exchange), stdout: '', stderr: '' } : { ...ending, ...exchange.output };
  }

  private async watch(
    { path, seconds = Infinity }: Executable,
    running: Running,
    exchange: Exchange,
    signalsBefore: number,
  ): Promise<Ending> {
    const { log, interrupts, timeoutSeconds } = this.context;
    const wait = new Wait(log);
    let interruptedAt = Infinity;
    const reasonToEnd = (): Ending | undefined => {
      if (exchange.overflowed) return flooded(exchange);
      if (now() - interruptedAt >= INTERRUPT_GRACE_MS) return { kind: 'aborted', reason: 'was interrupted' };
      if (wait.remainingMs(seconds) <= 0) {
        return { kind: 'aborted', reason: `was ended at the time limit of ${seconds} s` };
      }
      if (timeoutSeconds === 0 || wait.remainingMs(timeoutSeconds) > 0) return undefined;
      const advice = 'MDEVCTL_CALLOUT_TIMEOUT sets that limit, in seconds.';
      return { kind: 'aborted', reason: `was ended at the time limit of ${timeoutSeconds} s`, advice };
    };
    for (;;) {
      const ending = await within(TICK_MS, running.ending);
      if (ending) return ending;
      exchange.pump();
      if (interrupts.count > signalsBefore) interruptedAt = Math.min(interruptedAt, now());
      const abortion = reasonToEnd();
      if (abortion) return terminate(running).then(() => abortion);
      wait.announceIfLong(() => `the script ${path}`);
    }
  }
}
