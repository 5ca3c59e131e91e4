import { Interrupted } from '../common/errors';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Signals are delivered when the event loop polls, and only a second turn is sure to come after a poll. */
function deliverSignals(): Promise<void> {
  return new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
}

/**
 * Turns a signal into an error at a point where work can be wound up in good order.
 * Outside `deferring` a signal ends the process at once, as there is nothing to wind up.
 */
export class Interrupts {
  /** How many signals have arrived. */
  count = 0;
  /** Ends a wait that makes no checks. */
  onSignal: (() => void) | undefined;
  private last: NodeJS.Signals | undefined;
  private listening = false;
  private shielding = false;

  async deferring<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.listening) return work();
    const record = (signal: NodeJS.Signals): void => {
      this.last = signal;
      this.count++;
      this.onSignal?.();
    };
    this.listening = true;
    for (const signal of SIGNALS) process.on(signal, record);
    try {
      return await work();
    } finally {
      await deliverSignals();
      for (const signal of SIGNALS) process.off(signal, record);
      this.listening = false;
    }
  }

  /** Throws if a signal has arrived. */
  async check(): Promise<void> {
    if (this.listening) await deliverSignals();
    if (this.last !== undefined && !this.shielding) throw new Interrupted(`interrupted by ${this.last}`);
  }

  /** Runs clean-up work, in which `check` does not throw. */
  async shielded<Result>(work: () => Promise<Result>): Promise<Result> {
    const before = this.shielding;
    this.shielding = true;
    try {
      return await work();
    } finally {
      this.shielding = before;
    }
  }
}
