/** How a plan, and what came of it, is told. */
import { Failure } from '../common/errors';
import { isUuid } from '../common/names';
import { counted, lines, someOf } from '../common/text';
import type { Change, PlanOptions, PlanOutcome } from '../operations/engine';
import type { Host } from '../host/host';
import { jsonDocument } from './listing';

function changeLine({ action, id, parent, remark }: Change): string {
  return [action, id, parent !== id && parent, remark && `(${remark})`].filter(Boolean).join(' ');
}

export function changesJson(changes: readonly Change[], toJson: (change: Change) => object): string {
  return jsonDocument({ changed: changes.length > 0, changes: changes.map(toJson) });
}

/** The last word on a plan that failed. `advice` is for a host that is left changed. */
export function verdict(command: string, remaining: readonly Change[], advice: string): Failure {
  if (remaining.length === 0) return new Failure(`${command} failed, and the host is as it was`);
  const left = `${counted(remaining.length, 'change')} could not be undone: ${someOf(remaining.map(changeLine))}`;
  return new Failure(`${command} failed, and ${left}`, advice);
}

interface Reporting {
  readonly 'dry-run': boolean;
  readonly dumpjson: boolean;
}

/** Has a plan's changes printed as they are made, unless JSON is to follow at the end. */
export function planOptions({ output }: Host, given: Reporting): PlanOptions {
  const onMade = (changes: readonly Change[]): void => {
    if (!given.dumpjson) output.print(lines(changes.map(changeLine)));
  };
  return { dryRun: given['dry-run'], onMade };
}

/** Runs the plan of a `gpu` command, and tells what came of it. */
export async function reportGpuPlan(
  host: Host,
  command: string,
  given: Reporting,
  run: (options: PlanOptions) => Promise<PlanOutcome>,
): Promise<void> {
  const { inEffect, failed } = await run(planOptions(host, given));
  const toJson = ({ action, id, parent }: Change): object => ({ action, id, uuid: isUuid(id) ? id : null, parent });
  if (given.dumpjson) host.output.print(changesJson(inEffect, toJson));
  if (!failed) return;
  const remaining = inEffect.filter(({ action }) => action !== 'enable');
  const { reason, advice } = verdict(command, remaining, 'Mend the causes above, then run the command again.');
  throw new Failure(
    remaining.length < inEffect.length ? `${reason}, though the functions stay enabled` : reason,
    advice,
  );
}
