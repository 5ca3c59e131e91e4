/** How a plan, and what came of it, is told. */
import type { Change } from '../common/change';
import { Failure, Postponed } from '../common/errors';
import { isUuid } from '../common/names';
import { counted, lines, someOf } from '../common/text';
import type { Host } from '../host/host';
import type { PlanOptions, PlanOutcome } from '../operations/engine';
import type { GpuOutcome } from '../operations/gpu/set';
import { jsonDocument } from './listing';

function changeLine({ action, id, parent, remark }: Change): string {
  return [action, id, parent !== id && parent, remark && `(${remark})`].filter(Boolean).join(' ');
}

export function changesJson(
  changes: readonly Change[],
  toJson: (change: Change) => object,
  warnings?: readonly string[],
): string {
  return jsonDocument({ changed: changes.length > 0, changes: changes.map(toJson), warnings });
}

/** Throws the last word on a plan that failed. `advice` is for a host that is left changed. */
export function throwIfFailed(command: string, { inEffect, failure }: PlanOutcome, advice: string): void {
  if (!failure) return;
  const { stuck, cause } = failure;
  const staying = inEffect.some(({ action }) => action === 'enable') ? ', though the functions stay enabled' : '';
  if (stuck.length > 0) {
    const left = `${counted(stuck.length, 'change')} could not be undone: ${someOf(stuck.map(changeLine), Infinity)}`;
    throw new Failure(`${command} failed, and ${left}`, advice);
  }
  if (cause instanceof Postponed) {
    throw new Failure(`${command} failed over a pending change of mode, and nothing was stored`);
  }
  throw new Failure(`${command} failed, and the host is as it was${staying}`);
}

export function gpuChangeToJson({ action, id, parent }: Change): object {
  return { action, id, uuid: isUuid(id) ? id : null, parent };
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
  run: (options: PlanOptions) => Promise<GpuOutcome>,
): Promise<void> {
  const outcome = await run(planOptions(host, given));
  if (given.dumpjson) host.output.print(changesJson(outcome.inEffect, gpuChangeToJson));
  for (const failure of outcome.skipped) host.log.error(failure);
  throwIfFailed(command, outcome, 'Mend the causes above, then run the command again.');
  if (outcome.skipped.length > 0) throw new Failure(`${command} has passed over the GPUs whose files cannot be read`);
}
