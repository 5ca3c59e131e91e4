import { type Failure, failureWhile, PartlyDone } from '../common/errors';

export type Undo = () => Promise<void>;

/**
 * Takes back what the caller has not heard of, the latest first and whether or not each succeeds.
 * Returns the failure to report: `context` and `cause` say why the results were lost.
 */
export async function undoUndelivered(undos: readonly Undo[], context: string, cause: unknown): Promise<Failure> {
  const stuck: string[] = [];
  for (const undo of undos.toReversed()) {
    try {
      await undo();
    } catch (error) {
      stuck.push(failureWhile('Not undone', error).message);
    }
  }
  if (stuck.length === 0) {
    return failureWhile(`${context}${undos.length > 0 ? ', so the command was undone' : ''}`, cause);
  }
  return new PartlyDone(failureWhile(context, cause).reason, stuck.join('\n'));
}
