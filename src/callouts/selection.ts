import { type Device, kindKey } from '../common/device';
import { Failure } from '../common/errors';
import type { Log } from '../common/log';
import { quote } from '../common/text';
import type { Script } from './discovery';
import {
  type Call,
  type Capabilities,
  missingCapability,
  NOT_MINE,
  parseCapabilities,
  unknownCapabilities,
} from './protocol';
import { type Ending, faultOf, type Outcome, type RunnerContext } from './runner';
import type { Scripts } from './scripts';

export interface VersionedScript {
  readonly script: Script;
  readonly capabilities: Capabilities;
}

/** What the callout that served a call made of it. */
export interface Reply {
  readonly script: Script;
  readonly stdout: string;
  readonly failure: Failure | undefined;
  /** Whether the script ran to its end, so that a failure is its considered answer. */
  readonly exited: boolean;
}

export function failureOf(script: Script, { event, action }: Call, ending: Ending): Failure | undefined {
  const fault = faultOf(ending);
  return (
    fault && new Failure(`the script ${script.path} ${fault.reason} (event ${event}, action ${action})`, fault.advice)
  );
}

export function unsupported({ script, capabilities }: VersionedScript, call: Call): Failure | undefined {
  const missing = missingCapability(capabilities, call);
  return missing === undefined ? undefined : new Failure(`the script ${script.path} does not support ${missing}`);
}

/** Decides which callout serves a call, and puts the call to it. */
export class CalloutSelector {
  private readonly versionedByKind = new Map<string, VersionedScript | undefined>();
  private readonly log: Log;

  constructor(
    private readonly scripts: () => readonly Script[],
    private readonly runner: Pick<Scripts, 'run'>,
    private readonly context: RunnerContext,
  ) {
    this.log = context.log;
  }

  /** Scripts are asked once for each parent and type. */
  async versioned(device: Device): Promise<VersionedScript | undefined> {
    const kind = kindKey(device);
    if (!this.versionedByKind.has(kind)) this.versionedByKind.set(kind, await this.negotiate(device));
    return this.versionedByKind.get(kind);
  }

  /** Undefined if no callout takes the call. `chosen` is an unversioned one that has taken this command before. */
  async ask(call: Call, chosen?: Script): Promise<Reply | undefined> {
    const versioned = await this.versioned(call.device);
    const failure = versioned && unsupported(versioned, call);
    if (failure) return { script: versioned.script, stdout: '', failure, exited: false };
    const script = versioned?.script ?? chosen;
    return script ? this.reply(script, call, await this.runner.run(script, call)) : this.askInTurn(call);
  }

  private async askInTurn(call: Call): Promise<Reply | undefined> {
    for (const script of this.scripts()) {
      const outcome = await this.runner.run(script, call);
      if (outcome.kind === 'exited' && outcome.status === NOT_MINE) continue;
      if (outcome.kind === 'exited' || outcome.kind === 'aborted') return this.reply(script, call, outcome);
      // Nothing says that this script had anything to do with the device.
      this.log.warn(`${failureOf(script, call, outcome)?.reason}; passing over it`);
    }
    return undefined;
  }

  private async negotiate(device: Device): Promise<VersionedScript | undefined> {
    const call: Call = { event: 'get', action: 'capabilities', state: 'none', device };
    for (const script of this.scripts()) {
      const outcome = await this.runner.run(script, call);
      await this.context.interrupts.check();
      if (outcome.kind === 'aborted') this.log.warn(`${failureOf(script, call, outcome)?.message}`);
      const answered = outcome.kind === 'exited' && outcome.status !== NOT_MINE;
      const capabilities = answered ? parseCapabilities(outcome.stdout) : undefined;
      if (!capabilities) continue;
      this.log.relay(script.name, outcome.stderr);
      for (const name of unknownCapabilities(capabilities)) {
        this.log.warn(`ignoring the unknown capability ${quote(name)} of ${script.path}`);
      }
      return { script, capabilities };
    }
    return undefined;
  }

  private reply(script: Script, call: Call, outcome: Outcome): Reply {
    this.log.relay(script.name, outcome.stderr);
    return {
      script,
      stdout: outcome.stdout,
      failure: failureOf(script, call, outcome),
      exited: outcome.kind === 'exited',
    };
  }
}
