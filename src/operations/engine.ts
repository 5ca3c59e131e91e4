/** Makes a plan's changes, all or none. This is the only code that undoes steps. */
import { failureWhile, messageOf, PartlyDone, Reported } from '../common/errors';
import type { Host } from './host';

/** What a step does, as plain data for a dry run or a report. */
export interface Change {
  readonly action: string;
  /** A UUID or a PCI address. */
  readonly id: string;
  readonly parent: string;
  /** For people, behind the rest. */
  readonly remark?: string | undefined;
}

export type Undo = () => Promise<void> | void;

export interface Step {
  readonly change: Change;
  /** If it throws anything but PartlyDone, it has changed nothing. */
  perform(): Promise<Undo>;
}

/** Gives its steps once the earlier stages are done, since a driver may show what it allows only then. */
export type Stage = () => readonly Step[] | Promise<readonly Step[]>;

export interface PlanOutcome {
  /** What is in effect now: the whole plan, or after a failure what could not be undone. */
  readonly inEffect: readonly Change[];
  /** The cause has been logged. */
  readonly failed: boolean;
}

export interface RunOptions {
  /** Hears of each change once it is made. */
  readonly onMade?: (change: Change) => void;
}

function describeChange({ id, parent }: Change): string {
  return id === parent ? id : `${id} on ${parent}`;
}

class Run {
  private readonly made: { change: Change; undo: Undo }[] = [];
  private readonly halfMade: Change[] = [];

  constructor(
    private readonly host: Host,
    private readonly options: RunOptions,
  ) {}

  async complete(stages: readonly Stage[]): Promise<PlanOutcome> {
    const { interrupts, log } = this.host;
    try {
      for (const stage of stages) await this.performAll(await stage());
      await interrupts.check();
      return { inEffect: this.made.map(({ change }) => change), failed: false };
    } catch (error) {
      log.error(messageOf(error));
      const remaining = await interrupts.shielded(() => this.rollBack());
      return { inEffect: [...remaining, ...this.halfMade], failed: true };
    }
  }

  private async performAll(steps: readonly Step[]): Promise<void> {
    const total = this.made.length + steps.length;
    for (const step of steps) await this.perform(step, total);
  }

  private async perform(step: Step, total: number): Promise<void> {
    const { change } = step;
    await this.host.interrupts.check();
    this.host.output.progress(`[${this.made.length + 1}/${total}] ${change.action} ${describeChange(change)}`);
    try {
      this.made.push({ change, undo: await step.perform() });
    } catch (error) {
      if (error instanceof PartlyDone) this.halfMade.push(change);
      throw error;
    }
    this.options.onMade?.(change);
  }

  /** Undoes all that it can, latest first. Returns the changes that remain, in their original order. */
  private async rollBack(): Promise<Change[]> {
    const { output, log } = this.host;
    const remaining: Change[] = [];
    for (const { change, undo } of this.made.toReversed()) {
      const what = `the ${change.action} of ${describeChange(change)}`;
      output.progress(`Undoing ${what}`);
      try {
        await undo();
        log.notice(`Undid ${what}`);
      } catch (error) {
        log.error(failureWhile(`could not undo ${what}`, error).message);
        remaining.unshift(change);
      }
    }
    return remaining;
  }
}

/** The caller holds the locks. */
export function runPlan(host: Host, stages: readonly Stage[], options: RunOptions = {}): Promise<PlanOutcome> {
  return new Run(host, options).complete(stages);
}

/** For a command that has nothing to add to what the engine says of a failure. */
export async function carryOut(host: Host, steps: readonly Step[]): Promise<void> {
  if (!(await runPlan(host, [() => steps])).failed) return;
  await host.interrupts.check();
  throw new Reported('the plan failed');
}
