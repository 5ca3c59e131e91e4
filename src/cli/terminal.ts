import { fstatSync, writeSync } from 'node:fs';
import { errorCode } from '../common/errors';
import { printable } from '../common/text';
import type { Output } from '../host/host';
import { whenReady } from '../system/waiting';
import { type Undo, undoUndelivered } from './undelivered';

const STDOUT = 1;
const STDERR = 2;
const ERASE_LINE = '\r\x1b[K';
const PROGRESS_COLUMNS = 79;

function writeAll(descriptor: number, content: string | Buffer): void {
  const bytes = Buffer.from(content);
  for (let sent = 0; sent < bytes.length;) sent += whenReady(() => writeSync(descriptor, bytes, sent));
}

/**
 * The only writer to stdout and stderr, so no control character gets past it. It writes synchronously:
 * process.stdout is slow to load, and loses what is still queued for a slow reader when the process exits.
 */
export class Terminal implements Output {
  private lostFor: unknown;
  private readonly undos: Undo[] = [];
  private stdoutBroken = false;
  private showingProgress = false;
  private interactive: boolean | undefined;

  print(text: string): void {
    this.writeStdout(printable(text));
  }

  printFile(text: string, bytes: Buffer): void {
    this.writeStdout(fstatSync(STDOUT).isCharacterDevice() ? printable(text.replaceAll('\r\n', '\n')) : bytes);
  }

  unlessDelivered(undo: Undo): void {
    this.undos.push(undo);
  }

  /** Throws if results were lost. A reader that has seen enough, as `head` has, is no fault unless something depends on it. */
  async finish(): Promise<void> {
    this.clearProgress();
    if (!this.stdoutBroken || (errorCode(this.lostFor) === 'EPIPE' && this.undos.length === 0)) return;
    throw await undoUndelivered(this.undos, 'cannot write to standard output', this.lostFor);
  }

  printError(text: string): void {
    this.clearProgress();
    this.writeStderr(printable(text));
  }

  progress(text: string): void {
    // The one other character device that stderr is ever sent to is /dev/null, so node:tty need not be loaded.
    this.interactive ??= fstatSync(STDERR).isCharacterDevice();
    if (!this.interactive) return;
    this.writeStderr(ERASE_LINE + printable(text).slice(0, PROGRESS_COLUMNS));
    this.showingProgress = true;
  }

  clearProgress(): void {
    if (this.showingProgress) this.writeStderr(ERASE_LINE);
    this.showingProgress = false;
  }

  private writeStdout(content: string | Buffer): void {
    if (this.stdoutBroken) return;
    this.clearProgress();
    try {
      writeAll(STDOUT, content);
    } catch (error) {
      this.stdoutBroken = true;
      this.lostFor = error;
    }
  }

  private writeStderr(text: string): void {
    try {
      writeAll(STDERR, text);
    } catch {
      // There is nowhere left to report this, and it must not cut an operation short.
    }
  }
}
