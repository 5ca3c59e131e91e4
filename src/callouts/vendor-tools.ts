/** The programs that come with a GPU's driver, the one that loads drivers, and the one that reads the journal. */
import { closeSync, constants, existsSync, openSync, readFileSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { causeOf } from '../common/errors';
import { TOOL_OUTPUT_BYTES } from '../common/limits';
import { ensureDirectory } from '../system/files';
import { PRIVATE_DIRECTORY } from '../system/locks';
import { isAnyProcessNamed, runsOfScript } from '../system/processes';
import { Wait, within } from '../system/waiting';
import { launch, type Outcome, type RunnerContext, type ScriptRunner } from './runner';

/** Where each is installed, relative to the root. One that is not there is looked for on the PATH. */
const USUAL_PLACES = {
  'nvidia-smi': ['usr/bin'],
  'sriov-manage': ['usr/lib/nvidia'],
  modprobe: ['usr/sbin', 'sbin'],
  journalctl: ['usr/bin', 'bin'],
} as const;

export type Tool = keyof typeof USUAL_PLACES;

export interface VendorTools {
  /** sriov-manage is never ended. The others are, after `seconds` or at the limit for scripts. */
  run(tool: Tool, args: readonly string[], seconds?: number): Promise<Outcome>;
  isDaemonRunning(name: string): boolean;
  /** The arguments of each run that is going on, whoever started it. */
  runsOf(tool: 'sriov-manage'): string[][];
}

/** In these directories, and then in those of the PATH that are absolute. */
export function findProgram(name: string, directories: readonly string[], searchesPath = true): string | undefined {
  const onPath = searchesPath ? (process.env.PATH ?? '').split(':').filter((each) => each.startsWith('/')) : [];
  return [...directories, ...onPath].map((directory) => `${directory}/${name}`).find((each) => existsSync(each));
}

const NO_OUTPUT = { stdout: '', stderr: '' };
const TICK_MS = 250;

export class InstalledTools implements VendorTools {
  /** The time limit in `context` is how long we wait for sriov-manage. */
  constructor(
    private readonly root: string,
    private readonly runner: ScriptRunner,
    private readonly context: RunnerContext,
  ) {}

  async run(tool: Tool, args: readonly string[], seconds?: number): Promise<Outcome> {
    const usualPlaces = USUAL_PLACES[tool].map((directory) => join(this.root, directory));
    const path = findProgram(tool, usualPlaces);
    if (path === undefined) {
      return { kind: 'unrunnable', reason: `is neither in /${USUAL_PLACES[tool][0]} nor on the PATH`, ...NO_OUTPUT };
    }
    if (tool !== 'sriov-manage') {
      return this.runner.runProgram({ path, args, input: '', outputLimit: TOOL_OUTPUT_BYTES, seconds });
    }
    try {
      return await this.context.interrupts.deferring(() => this.runToItsEnd(path, args));
    } catch (error) {
      return { kind: 'aborted', reason: `could not be started (${causeOf(error)})`, ...NO_OUTPUT };
    }
  }

  isDaemonRunning(name: string): boolean {
    return isAnyProcessNamed(name);
  }

  runsOf(tool: 'sriov-manage'): string[][] {
    return runsOfScript(tool);
  }

  /** Cut short, it leaves the GPU without its driver. It writes to a file, as a pipe would kill it once we are gone. */
  private async runToItsEnd(path: string, args: readonly string[]): Promise<Outcome> {
    const { log, timeoutSeconds } = this.context;
    log.debug(`running ${path} ${args.join(' ')}`);
    const output = this.openNamelessFile();
    try {
      const running = await launch({ path, args }, ['ignore', output ?? 'ignore', output ?? 'ignore']);
      const wait = new Wait(log);
      for (;;) {
        const ending = await within(TICK_MS, running.ending);
        if (ending) {
          return { ...ending, stdout: output ? readFileSync(`/proc/self/fd/${output}`, 'utf8') : '', stderr: '' };
        }
        wait.announceIfLong(() => `${path}, which is never interrupted`);
        if (timeoutSeconds === 0 || wait.remainingMs(timeoutSeconds) > 0) continue;
        return {
          kind: 'aborted',
          reason: `has not ended within the limit of ${timeoutSeconds} s, and is left running as process ${running.pid}`,
          advice: 'Ending it would leave the GPU without its driver. See `dmesg`, and try again once it has ended.',
          ...NO_OUTPUT,
        };
      }
    } finally {
      if (output !== undefined) closeSync(output);
    }
  }

  /** Undefined where /run cannot be written. */
  private openNamelessFile(): number | undefined {
    const directory = join(this.root, 'run/mdevctl');
    const path = `${directory}/output.${process.pid}`;
    try {
      ensureDirectory(directory, PRIVATE_DIRECTORY);
      const descriptor = openSync(
        path,
        constants.O_CREAT | constants.O_TRUNC | constants.O_WRONLY | constants.O_APPEND,
        0o600,
      );
      unlinkSync(path);
      return descriptor;
    } catch {
      return undefined;
    }
  }
}
