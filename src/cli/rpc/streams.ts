/** The standard streams of `rpc`. Nothing here blocks, so a signal is always heard, and no client can keep a lock held. */
import { MANIFEST_BYTES } from '../../common/limits';
import { printable } from '../../common/text';
import type { Interrupts } from '../../system/interrupts';

/** In place of a line that is past the limit. */
export const TOO_LONG = Symbol('too long');

const NEWLINE = 0x0a;
/** Warnings that nobody reads are dropped beyond this. */
const MOST_QUEUED_BYTES = 1024 * 1024;
/** How long a client may take to read the last answer, once a signal has come. */
const LAST_ANSWER_MS = 1000;

function ignore(): void {}

export class Streams {
  private hasStderr = false;

  constructor(private readonly interrupts: Interrupts) {
    // A failed write is told to its callback.
    process.stdout.on('error', ignore);
  }

  /** It ends with the input, or at a signal. Of a line that is too long, no more than the limit is ever held. */
  async *lines(): AsyncGenerator<Buffer | typeof TOO_LONG> {
    let parts: Buffer[] = [];
    let length = 0;
    const add = (part: Buffer): void => {
      length += part.length;
      if (length > MANIFEST_BYTES) parts = [];
      else parts.push(part);
    };
    const take = (): Buffer | typeof TOO_LONG => {
      const line = length > MANIFEST_BYTES ? TOO_LONG : Buffer.concat(parts);
      [parts, length] = [[], 0];
      return line;
    };
    for (let chunk = await this.read(); chunk; chunk = await this.read()) {
      let from = 0;
      for (let end = chunk.indexOf(NEWLINE); end !== -1; end = chunk.indexOf(NEWLINE, from)) {
        add(chunk.subarray(from, end));
        from = end + 1;
        yield take();
      }
      if (from < chunk.length) add(chunk.subarray(from));
    }
    if (length > 0 && this.interrupts.count === 0) yield take();
  }

  /** Gives the error if the line could not be handed over. */
  write(line: string): Promise<Error | undefined> {
    const { interrupts } = this;
    return new Promise((resolve) => {
      let timer: NodeJS.Timeout | undefined;
      const finish = (error?: Error | null): void => {
        clearTimeout(timer);
        interrupts.onSignal = undefined;
        resolve(error ?? undefined);
      };
      interrupts.onSignal = () =>
        (timer ??= setTimeout(() => finish(new Error('the client does not read')), LAST_ANSWER_MS));
      if (interrupts.count > 0) interrupts.onSignal();
      process.stdout.write(`${printable(line)}\n`, finish);
    });
  }

  writeLog(text: string): void {
    if (!this.hasStderr) process.stderr.on('error', ignore);
    this.hasStderr = true;
    if (process.stderr.writableLength < MOST_QUEUED_BYTES) process.stderr.write(printable(text));
  }

  /** Undefined at the end. */
  private read(): Promise<Buffer | undefined> {
    const { interrupts } = this;
    const { stdin } = process;
    if (interrupts.count > 0 || stdin.readableEnded || stdin.destroyed) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const finish = (chunk?: unknown): void => {
        stdin.pause().off('data', finish).off('end', finish).off('error', finish);
        interrupts.onSignal = undefined;
        resolve(Buffer.isBuffer(chunk) ? chunk : undefined);
      };
      interrupts.onSignal = finish;
      stdin.on('data', finish).on('end', finish).on('error', finish).resume();
    });
  }
}
