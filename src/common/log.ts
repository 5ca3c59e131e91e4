import { type FailureKind, kindOf, messageOf } from './errors';
import { lines } from './text';

export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

/** Everything that is not a result. A message's later lines are indented under its first. */
export class Log {
  /** Each error that was logged, for a caller that gets no stderr. */
  readonly errors: { readonly message: string; readonly kind: FailureKind }[] = [];
  /** Each warning, also when the level keeps it off stderr. */
  readonly warnings: string[] = [];
  private readonly shown = new Set<string>();
  private relaysOnce = false;
  private isMuted = false;

  constructor(
    private readonly level: LogLevel,
    private readonly write: (text: string) => void,
  ) {}

  /** Give it the failure itself where there is one: its message alone has no kind. */
  error(cause: unknown): void {
    const message = messageOf(cause);
    this.errors.push({ message, kind: kindOf(cause) });
    this.emit('error', `Error: ${message}`);
  }

  /** Shown once, however often a command comes across the cause. */
  warn(message: string): void {
    if (this.isMuted || !this.isNew(message)) return;
    this.warnings.push(message);
    this.emit('warn', `Warning: ${message}`);
  }

  /** Nothing is wrong, but the user should know: a wait, or a step that was undone. */
  notice(message: string): void {
    this.emit('warn', message);
  }

  /** For a step that a command may retry many times. */
  noticeOnce(message: string): void {
    if (this.isNew(message)) this.notice(message);
  }

  info(message: string): void {
    this.emit('info', message);
  }

  /** For a message that is costly to put together. */
  get isDebugging(): boolean {
    return this.level === 'debug';
  }

  debug(message: string): void {
    this.emit('debug', `Debug: ${message}`);
  }

  /** Passes on a script's stderr, at every level. */
  relay(script: string, stderr: string): void {
    if (stderr.trim() === '') return;
    const said = stderr.trimEnd().split(/\r?\n/);
    const text = lines(said.map((line) => `${script}: ${line}`));
    if (!this.relaysOnce || this.isNew(text)) this.write(text);
  }

  /** For a command that retries, whose scripts would repeat themselves each time. */
  relayEachTextOnce(): void {
    this.relaysOnce = true;
  }

  /** Leaves out the warnings of some work, for a caller that reports their causes itself. */
  muted<Result>(work: () => Result): Result {
    this.isMuted = true;
    try {
      return work();
    } finally {
      this.isMuted = false;
    }
  }

  private isNew(text: string): boolean {
    if (this.shown.has(text)) return false;
    this.shown.add(text);
    return true;
  }

  private emit(level: LogLevel, message: string): void {
    if (LOG_LEVELS.indexOf(level) <= LOG_LEVELS.indexOf(this.level)) {
      this.write(`${message.replace(/\n(?=.)/g, '\n  ')}\n`);
    }
  }
}
