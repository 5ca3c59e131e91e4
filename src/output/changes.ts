/** How a plan, and what came of it, is told. */
import { Failure } from '../common/errors';
import { counted, someOf } from '../common/text';
import type { Change } from '../operations/engine';
import { jsonDocument } from './listing';

export function changeLine({ action, id, parent, remark }: Change): string {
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
