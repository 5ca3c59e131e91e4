/** Makes a plan's changes. This is the only code that performs or undoes steps. */
import type { Change } from '../common/change';
import { Failure, failureWhile, messageOf, PartlyDone, Reported, Vetoed } from '../common/errors';
import { UNDO_SECONDS } from '../common/limits';
import type { Uuid } from '../common/names';
import type { Host } from '../host/host';
import { failuresOf, retrying, type Undo } from '../host/retry';
import { Wait } from '../system/waiting';

export interface Step {
  readonly change: Change;
  /** Further changes that it makes in the same stroke. */
  readonly along?: readonly Change[];
  /** It is our own bookkeeping, so its undo is not announced. */
  readonly isQuiet?: true;
  /** It frees what a later step may need. */
  readonly makesRoom?: true;
  /** Its undo is worth a few tries at a driver that has just refused something. */
  readonly retriesUndo?: true;
  /** Under `keep-what-succeeds`, later steps on the same subject are passed over once a prerequisite has failed. */
  readonly subject?: string;
  readonly isPrerequisite?: boolean;
  /** For a step that serves several subjects at once: the same work for each alone, to find out which one fails. */
  readonly parts?: readonly Step[];
  /** If it throws anything but PartlyDone, it has changed nothing. A change that gives no undo is meant to stay. */
  perform(): Promise<Undo | undefined>;
}

/** A run in progress. Steps are handed to it in batches, since a driver may show what it allows only after some. */
export interface Run {
  perform(steps: readonly Step[]): Promise<void>;
  hasGivenUpOn(subject: string): boolean;
}

export type Work = (run: Run) => Promise<void>;

export interface PlanOutcome {
  /** What is in effect now: the whole plan, or after a failure what was not undone. */
  readonly inEffect: readonly Change[];
  readonly failure?: {
    /** It has been logged. */
    readonly cause: Failure;
    /** Those in effect that should not be. */
    readonly stuck: readonly Change[];
  };
}

export interface RunOptions {
  /** The default is `all-or-nothing`, under which the first failure ends the run and all is undone. */
  readonly policy?: 'all-or-nothing' | 'keep-what-succeeds';
  /** Hears of each failure, in place of the log. */
  readonly onFailure?: (failure: Failure, subject: string | undefined) => void;
  /** Hears of each step's changes once they are made. */
  readonly onMade?: (changes: readonly Change[]) => void;
  /** Tries a step that a script has vetoed again after the others, for as long as any gets through. */
  readonly retryVetoed?: true;
  /** A signal that comes during the last step does not undo the plan. */
  readonly keepIfComplete?: true;
}

/** For a command that has --dry-run. */
export interface PlanOptions {
  readonly dryRun: boolean;
  /** Hears of changes once they are made, or in a dry run of those that would be. */
  readonly onMade: (changes: readonly Change[]) => void;
}

export function changesOf(steps: readonly Step[]): Change[] {
  return steps.flatMap(({ change, along = [] }) => [change, ...along]);
}

function describeChange({ id, parent }: Change): string {
  return id === parent ? id : `${id} on ${parent}`;
}

function describeStep({ change, along }: Step): string {
  return `${change.action} of ${describeChange(change)}${along ? ` and of ${along.length} more` : ''}`;
}

interface Refusal {
  readonly failure: Failure;
  /** How many changes had been made by then. */
  readonly after: number;
}

class Engine implements Run {
  private readonly made: { step: Step; undo: Undo | undefined }[] = [];
  private readonly inEffect: Change[] = [];
  private readonly halfMade: Step[] = [];
  private readonly givenUp = new Set<string | undefined>();

  constructor(
    private readonly host: Host,
    private readonly options: RunOptions,
  ) {}

  async complete(work: Work): Promise<PlanOutcome> {
    const { interrupts } = this.host;
    try {
      await work(this);
      if (!this.options.keepIfComplete) await interrupts.check();
      return { inEffect: this.inEffect };
    } catch (error) {
      if (this.options.policy === 'keep-what-succeeds') throw error;
      const cause = error instanceof Failure ? error : new Failure(messageOf(error));
      this.report(cause, undefined);
      const stuck = changesOf([...(await interrupts.shielded(() => this.rollBack())), ...this.halfMade]);
      const staying = changesOf(this.made.flatMap(({ step, undo }) => (undo ? [] : step)));
      return { inEffect: [...staying, ...stuck], failure: { cause, stuck } };
    }
  }

  perform(steps: readonly Step[]): Promise<void> {
    return this.options.policy === 'keep-what-succeeds' ? this.performWhatCanBe(steps) : this.performAll(steps);
  }

  hasGivenUpOn(subject: string | undefined): boolean {
    return this.givenUp.has(subject);
  }

  private report(failure: Failure, subject: string | undefined): void {
    if (this.options.onFailure) this.options.onFailure(failure, subject);
    else this.host.log.error(failure);
  }

  private async performWhatCanBe(steps: readonly Step[]): Promise<void> {
    const total = this.inEffect.length + changesOf(steps).length;
    for (const step of steps) {
      const { subject, parts, isPrerequisite } = step;
      const isDue = (parts ?? [step]).every((each) => !this.hasGivenUpOn(each.subject));
      const [failure] = isDue ? await failuresOf(() => this.performOne(step, total)) : [];
      if (parts && (failure || !isDue)) await this.performWhatCanBe(parts);
      else if (failure) {
        this.report(failure, subject);
        if (isPrerequisite) this.givenUp.add(subject);
      }
    }
  }

  private async performAll(steps: readonly Step[]): Promise<void> {
    const total = this.inEffect.length + changesOf(steps).length;
    const refusals = new Map<Step, Refusal>();
    for (let pending = steps; pending.length > 0;) {
      const waiting = await this.performRound(pending, refusals, total);
      const stuck =
        waiting.length === pending.length ? waiting.flatMap((step) => refusals.get(step)?.failure ?? []) : [];
      const last = stuck.pop();
      for (const failure of stuck) this.host.log.error(failure);
      if (last) throw last;
      pending = waiting;
    }
  }

  /** Returns the steps that must wait: those refused, and the later ones for the same devices. */
  private async performRound(steps: readonly Step[], refusals: Map<Step, Refusal>, total: number): Promise<Step[]> {
    const waiting: Step[] = [];
    const blocked = new Set<string>();
    for (const step of steps) {
      const isWorthTrying = !blocked.has(step.change.id) && refusals.get(step)?.after !== this.made.length;
      if (isWorthTrying) {
        const [failure] = await failuresOf(() => this.performOne(step, total));
        if (!failure && refusals.has(step)) {
          this.host.log.notice(`The ${describeStep(step)} was refused at first, and passed once other steps were done`);
        }
        if (!failure) continue;
        const mayPass =
          failure instanceof Vetoed || (waiting.some(({ makesRoom }) => makesRoom) && !(failure instanceof PartlyDone));
        if (!this.options.retryVetoed || !mayPass) throw failure;
        refusals.set(step, { failure, after: this.made.length });
      }
      waiting.push(step);
      blocked.add(step.change.id);
    }
    return waiting;
  }

  private async performOne(step: Step, total: number): Promise<void> {
    const { change } = step;
    await this.host.interrupts.check();
    this.host.output.progress(`[${this.inEffect.length + 1}/${total}] ${change.action} ${describeChange(change)}`);
    try {
      this.made.push({ step, undo: await step.perform() });
    } catch (error) {
      if (error instanceof PartlyDone) this.halfMade.push(step);
      throw error;
    }
    const changes = changesOf([step]);
    for (const each of changes) this.inEffect.push(each);
    this.options.onMade?.(changes);
  }

  /** Undoes all that it can, latest first. Returns the steps that remain, in their original order. */
  private async rollBack(): Promise<Step[]> {
    const { output, log } = this.host;
    const remaining: Step[] = [];
    const wait = new Wait(log);
    for (const { step, undo } of this.made.toReversed()) {
      if (!undo) continue;
      const what = `the ${describeStep(step)}`;
      output.progress(`Undoing ${what}`);
      try {
        const seconds = step.retriesUndo ? wait.remainingMs(UNDO_SECONDS) / 1000 : 0;
        const [failure] = await retrying(this.host, seconds, () => failuresOf(() => undo(wait)));
        if (failure) throw failure;
        if (!step.isQuiet) log.notice(`Undid ${what}`);
      } catch (error) {
        log.error(failureWhile(`could not undo ${what}`, error).message);
        remaining.unshift(step);
      }
    }
    return remaining;
  }
}

/** The caller holds the locks. */
export function runPlan(host: Host, work: Work, options: RunOptions = {}): Promise<PlanOutcome> {
  return new Engine(host, options).complete(work);
}

/**
 * A dry run, and a run with nothing to do, end at the preview and so write nothing, not even a lock.
 * `run` takes its locks and plans again, as other commands may have come between.
 */
export async function previewThenRun(
  host: Host,
  { dryRun, onMade }: PlanOptions,
  isBusy: boolean,
  preview: () => readonly Change[] | Promise<readonly Change[]>,
  run: () => Promise<PlanOutcome>,
): Promise<PlanOutcome> {
  // Another run's half-made state proves nothing.
  if (!dryRun && (isBusy || host.locks.isHostLocked())) return run();
  const changes = await preview();
  if (dryRun) onMade(changes);
  return dryRun || changes.length === 0 ? { inEffect: changes } : run();
}

/** For a command that has nothing to add to what the engine says of a failure. */
export async function carryOut(host: Host, work: Work | readonly Step[]): Promise<void> {
  const whole: Work = typeof work === 'function' ? work : (run) => run.perform(work);
  const { failure } = await runPlan(host, whole, { keepIfComplete: true });
  if (failure) throw new Reported(failure.cause.reason, failure.cause.advice, failure.cause.kind);
}

/** For a caller that has more to try, or reports in its own way. It throws the cause, and logs none. */
export async function attempt(host: Host, work: Work): Promise<void> {
  const { failure } = await runPlan(host, work, { keepIfComplete: true, onFailure: () => undefined });
  if (!failure) return;
  const { cause, stuck } = failure;
  throw stuck.length > 0 ? new PartlyDone(cause.reason, cause.advice, cause.kind) : cause;
}

/** Gives each device its lock and a plan of its own, and carries on past a failure. Returns how many failed. */
export async function carryOutEach(
  host: Host,
  uuids: readonly Uuid[],
  planFor: (uuid: Uuid) => readonly Step[] | Promise<readonly Step[]>,
): Promise<number> {
  let failed = 0;
  for (const uuid of uuids) {
    await host.interrupts.check();
    const [failure] = await failuresOf(() =>
      host.locks.withDevice(uuid, async () => carryOut(host, await planFor(uuid))),
    );
    if (failure) failed++;
    if (failure && !(failure instanceof Reported)) host.log.error(failure);
  }
  return failed;
}
