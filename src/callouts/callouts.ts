import { type Attribute, describeDevice, type Device } from '../common/device';
import { Failure, failureWhile, Vetoed } from '../common/errors';
import type { Script, ScriptKind } from './discovery';
import { type Call, type CommandAction, parseAttributes, type State } from './protocol';
import type { RunnerContext } from './runner';
import type { Scripts } from './scripts';
import { CalloutSelector, failureOf, unsupported } from './selection';

/** The sequences in which scripts are called. */
export class Callouts {
  private readonly selector: CalloutSelector;
  private readonly runnableScripts: Partial<Record<ScriptKind, readonly Script[]>> = {};

  constructor(
    readonly scripts: Scripts,
    private readonly context: RunnerContext,
  ) {
    this.selector = new CalloutSelector(() => this.runnable('callouts'), this.scripts, context);
  }

  /** Every callout and notifier, whether or not it can run. */
  installed(): Script[] {
    return [...this.scripts.find('callouts'), ...this.scripts.find('notifiers')];
  }

  close(): void {
    this.scripts.close();
  }

  hasCallouts(): boolean {
    return this.runnable('callouts').length > 0;
  }

  hasScripts(): boolean {
    return this.hasCallouts() || this.runnable('notifiers').length > 0;
  }

  /** Runs `pre`, the action, `post` and `notify`. Once `pre` has passed, nothing but SIGKILL prevents `post`. */
  async around<Result>(
    action: CommandAction,
    device: Device,
    force: boolean,
    perform: () => Result | Promise<Result>,
  ): Promise<Result> {
    try {
      await this.context.interrupts.check();
      return await this.sequence({ event: 'pre', action, state: 'none', device }, force, perform);
    } catch (error) {
      throw failureWhile(`cannot ${action} ${describeDevice(device)}`, error);
    }
  }

  /** The attributes of a running device. Only its vendor's callout knows how to read them back. */
  async attributes(device: Device): Promise<Attribute[]> {
    return (await this.reportedAttributes(device)) ?? [];
  }

  /** Undefined if no callout says anything, which is not the same as its saying that there are none. */
  async reportedAttributes(device: Device): Promise<Attribute[] | undefined> {
    const reply = await this.selector.ask({ event: 'get', action: 'attributes', state: 'none', device });
    await this.context.interrupts.check();
    if (reply?.failure) throw reply.failure;
    if (!reply || !/[^\s\0]/.test(reply.stdout)) return undefined;
    try {
      return parseAttributes(reply.stdout);
    } catch (error) {
      const advice = 'It must print a JSON array such as [{"assign_adapter": "5"}], or nothing.';
      throw failureWhile(`the script ${reply.script.path} printed unusable attributes`, error, advice);
    }
  }

  /** Has a running device's callout reconfigure it. */
  async modifyLive(device: Device): Promise<void> {
    const call: Call = { event: 'live', action: 'modify', state: 'none', device };
    const context = `cannot modify the running device ${describeDevice(device)}`;
    const advice = 'Change its definition without --live, then stop and start it.';
    const versioned = await this.selector.versioned(device);
    const obstacle = versioned ? unsupported(versioned, call) : new Failure('no callout supports live changes to it');
    if (obstacle) throw failureWhile(context, obstacle, advice);
    const reply = await this.selector.ask(call);
    await this.notify(call);
    if (!reply?.failure) return;
    throw failureWhile(context, new Failure(reply.failure.reason, reply.failure.advice, 'vetoed'), advice);
  }

  private async sequence<Result>(pre: Call, force: boolean, perform: () => Result | Promise<Result>): Promise<Result> {
    // Whatever can fail in finding scripts must do so before the first of them has agreed to anything.
    this.runnable('notifiers');
    await this.selector.versioned(pre.device);
    let state: State = 'none';
    try {
      const approver = await this.askPermission(pre, force);
      state = 'failure';
      try {
        await this.context.interrupts.check();
        const result = await perform();
        state = 'success';
        return result;
      } finally {
        const reply = await this.selector.ask({ ...pre, event: 'post', state }, approver);
        if (reply?.failure) this.context.log.info(`Ignoring that ${reply.failure.reason}`);
      }
    } finally {
      await this.notify({ ...pre, state });
    }
  }

  /** Returns the callout that agreed, if one did. */
  private async askPermission(pre: Call, force: boolean): Promise<Script | undefined> {
    const reply = await this.selector.ask(pre);
    if (!reply?.failure) return reply?.script;
    await this.context.interrupts.check();
    const { reason, advice = 'MDEVCTL_LOG=debug shows how it was called.' } = reply.failure;
    if (!force) throw new (reply.exited ? Vetoed : Failure)(reason, `${advice} --force overrides a script.`, 'vetoed');
    this.context.log.warn(`going ahead with ${describeDevice(pre.device)}, though ${reason}`);
    return undefined;
  }

  private async notify(about: Call): Promise<void> {
    const call: Call = { ...about, event: 'notify' };
    for (const script of this.runnable('notifiers')) {
      const outcome = await this.scripts.run(script, call);
      const failure = failureOf(script, call, outcome);
      if (failure) this.context.log[outcome.kind === 'aborted' ? 'warn' : 'info'](failure.message);
    }
  }

  private runnable(kind: ScriptKind): readonly Script[] {
    return (this.runnableScripts[kind] ??= this.scripts.find(kind).filter(({ path, obstacle }) => {
      if (obstacle) {
        this.context.log[obstacle.kind === 'content' ? 'warn' : 'info'](`passing over ${path}: ${obstacle.reason}`);
      }
      return !obstacle;
    }));
  }
}
