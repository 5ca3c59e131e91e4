/** Records which scripts there are, and what the callouts say of running devices. Only their `get` event is called. */
import { Callouts } from '../callouts/callouts';
import type { ScriptKind } from '../callouts/discovery';
import { argumentsOf } from '../callouts/protocol';
import type { Outcome } from '../callouts/runner';
import type { Scripts } from '../callouts/scripts';
import { plainDevice } from '../common/device';
import { QUERY_SECONDS } from '../common/limits';
import { Log } from '../common/log';
import { printable } from '../common/text';
import type { Host } from '../host/host';
import { failuresOf } from '../host/retry';
import type { RecordedCall, RecordedScript, Recording } from './format';
import type { Pseudonyms } from './names';

const KINDS: readonly ScriptKind[] = ['callouts', 'notifiers'];

async function askCallouts({ callouts: { scripts }, sysfs, interrupts }: Host): Promise<RecordedCall[]> {
  const calls: RecordedCall[] = [];
  // A script that hangs would do so again for each device.
  const hung = new Map<string, Outcome>();
  const noting: Scripts = {
    ...scripts,
    async run(script, call) {
      const outcome = hung.get(script.path) ?? (await scripts.run(script, call, QUERY_SECONDS));
      if (outcome.kind === 'aborted') hung.set(script.path, outcome);
      calls.push({ program: script.path, args: argumentsOf(call), outcome });
      return outcome;
    },
  };
  const callouts = new Callouts(noting, { log: new Log('error', () => undefined), interrupts, timeoutSeconds: 0 });
  for (const device of callouts.hasCallouts() ? sysfs.allRunning({ inDirectoryOrder: true }) : []) {
    await failuresOf(() => callouts.reportedAttributes(plainDevice(device)));
  }
  return calls;
}

export async function recordScripts(
  host: Host,
  names: Pseudonyms,
): Promise<Pick<Recording, 'scripts' | 'script_calls'>> {
  const fromRoot = (path: string): string => (host.root === '/' ? path : path.slice(host.root.length));
  const hidden = (path: string): string => fromRoot(path).replace(/[^/]*$/, (name) => names.fileName(name));
  const scripts = KINDS.flatMap((kind) =>
    host.callouts.scripts.find(kind).map(({ path, belongsIn, obstacle }): RecordedScript => ({
      kind,
      path: hidden(path),
      belongs_in: belongsIn && fromRoot(belongsIn),
      obstacle: obstacle && { ...obstacle, reason: printable(names.inText(obstacle.reason)) },
    })),
  );
  const calls = (await askCallouts(host)).map(({ program, args, outcome }) => ({
    program: hidden(program),
    args,
    outcome: { ...outcome, stdout: names.inText(outcome.stdout), stderr: names.inText(outcome.stderr) },
  }));
  return { scripts, script_calls: calls };
}
