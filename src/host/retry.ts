import { Failure, Interrupted, PermanentFailure } from '../common/errors';
import { now, sleep, type Wait } from '../system/waiting';
import type { Host } from './host';

/** Takes a change back. `wait` began with the first undo of a command, so that all of them share one limit. */
export type Undo = (wait: Wait) => Promise<void> | void;

/** Each try may run scripts or a vendor's tool again, so the pauses grow. */
const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 2000;

/** Repeats `attempt` until it returns no failure that may pass, or the time is up, and returns the last failures. */
export async function retrying(
  { interrupts }: Host,
  seconds: number,
  attempt: () => Promise<Failure[]> | Failure[],
  {
    beforeWaiting,
    longestPauseMs = LONGEST_PAUSE_MS,
  }: { beforeWaiting?: (failures: readonly Failure[]) => void; longestPauseMs?: number } = {},
): Promise<Failure[]> {
  const deadline = now() + seconds * 1000;
  let failures = await attempt();
  const goesOn = (): boolean => failures.some((failure) => !(failure instanceof PermanentFailure)) && now() < deadline;
  if (goesOn()) beforeWaiting?.(failures);
  for (let pause = FIRST_PAUSE_MS; goesOn(); pause *= 2) {
    await sleep(Math.min(pause, longestPauseMs, deadline - now()));
    await interrupts.check();
    failures = await attempt();
  }
  return failures;
}

/** The failure of some work, if any, for a loop that carries on past it. Nothing carries on past a signal. */
export async function failuresOf(work: () => unknown): Promise<Failure[]> {
  try {
    await work();
    return [];
  } catch (error) {
    if (!(error instanceof Failure) || error instanceof Interrupted) throw error;
    return [error];
  }
}
