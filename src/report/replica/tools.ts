/** Gives the answers that the host's tools and scripts gave, and runs nothing. */
import { basename } from 'node:path';
import { argumentsOf } from '../../callouts/protocol';
import type { Outcome } from '../../callouts/runner';
import type { Scripts } from '../../callouts/scripts';
import type { Tool, VendorTools } from '../../callouts/vendor-tools';
import type { RecordedCall, Recording } from '../format';
import { splitArguments, splitByGpu } from '../smi-output';

function said(status: number, stdout: string): Outcome {
  return { kind: 'exited', status, stdout, stderr: '' };
}

/** It counts as a call that failed, so whatever it would have told is unknown. */
const NOT_RECORDED = said(255, 'Error: this replica has no answer to that, as the report does not hold one\n');

/** What the tool says in place of a table that has no row. */
function withoutRows(question: string): Outcome {
  if (question === 'mig -lgi') return said(6, 'No GPU instances found: Not Found\n');
  if (question === 'mig -lci') return said(6, 'No compute instances found: Not Found\n');
  return said(6, question.startsWith('mig') ? 'No MIG-enabled devices found.\n' : 'No devices were found\n');
}

function isCallOf({ program, args }: RecordedCall, wanted: string, wantedArgs: readonly string[]): boolean {
  return program === wanted && args.length === wantedArgs.length && args.every((arg, at) => arg === wantedArgs[at]);
}

export class RecordedTools implements VendorTools {
  constructor(private readonly recording: Recording) {}

  run(tool: Tool, args: readonly string[]): Promise<Outcome> {
    const calls = this.recording.tool_calls.filter(({ program }) => program === tool);
    const outcome =
      calls.find((call) => isCallOf(call, tool, args))?.outcome ??
      (tool === 'nvidia-smi' ? this.aboutSome(calls, args) : undefined) ??
      // Once a tool has turned out to be missing or to hang, a report asks it nothing more.
      calls.find((call) => call.outcome.kind !== 'exited')?.outcome;
    return Promise.resolve(outcome ?? NOT_RECORDED);
  }

  isDaemonRunning(name: string): boolean {
    return this.recording.daemons[name] === true;
  }

  runsOf(): string[][] {
    return this.recording.sriov_manage_runs.map((args) => [...args]);
  }

  /** Cuts the answer about some GPUs out of one about more. A failure is given whole. */
  private aboutSome(calls: readonly RecordedCall[], args: readonly string[]): Outcome | undefined {
    const indexed = splitByGpu(calls.find((call) => isCallOf(call, 'nvidia-smi', ['-q']))?.outcome.stdout ?? '');
    const all = indexed.parts.map(({ gpu }) => String(gpu));
    const { question, named: wanted = all } = splitArguments(args);
    const isCovering = (call: RecordedCall): boolean => {
      const asked = splitArguments(call.args);
      return asked.question === question && wanted.every((gpu) => asked.named?.includes(gpu) ?? true);
    };
    const outcome = calls.findLast(isCovering)?.outcome;
    if (outcome?.kind !== 'exited' || outcome.status !== 0) return outcome;
    const { head, parts } = splitByGpu(outcome.stdout);
    if (parts.length === 0) return outcome;
    const addresses = parts.map(({ gpu }) => (typeof gpu === 'number' ? all[gpu] : gpu));
    if (addresses.includes(undefined)) return undefined;
    const own = parts.filter((_, at) => wanted.includes(addresses[at] ?? ''));
    return own.length === 0
      ? withoutRows(question)
      : { ...outcome, stdout: head + own.map(({ text }) => text).join('') };
  }
}

/** A script is asked for its capabilities once for each parent and type, with whichever device comes first. */
function callKey(path: string, args: readonly string[]): string {
  return JSON.stringify([path, args.includes('capabilities') ? args.toSpliced(args.indexOf('-u'), 2) : args]);
}

export function recordedScripts(root: string, { scripts, script_calls: calls }: Recording): Scripts {
  const outcomes = new Map(calls.map(({ program, args, outcome }) => [callKey(root + program, args), outcome]));
  const reason = 'is not run in a replica, and the report does not hold its answer';
  return {
    find: (wanted) =>
      scripts
        .filter(({ kind }) => kind === wanted)
        .map(({ path, belongs_in: directory, obstacle }) => ({
          name: basename(path),
          path: root + path,
          belongsIn: directory === undefined ? undefined : root + directory,
          obstacle,
        })),
    run: ({ path }, call) =>
      Promise.resolve(
        outcomes.get(callKey(path, argumentsOf(call))) ?? { kind: 'aborted', reason, stdout: '', stderr: '' },
      ),
    close: () => undefined,
  };
}
