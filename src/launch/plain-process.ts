/** Undoes what Node does to a process of its own accord, and a system tool must not. */
import { closeSync, fstatSync, writeFileSync } from 'node:fs';

const STANDARD_STREAMS = [0, 1, 2];

function ignore(): void {}

/**
 * When it ends, Node puts back the terminal modes that it saw at its start, under the feet of a pager that has set its
 * own since. It passes over a stream that is closed. Pipes stay open, so that it does make them blocking again.
 */
function leaveTerminalAlone(): void {
  const terminals = STANDARD_STREAMS.filter((stream) => fstatSync(stream).isCharacterDevice());
  if (terminals.length === 0) return;
  process.on('exit', () => terminals.forEach((stream) => closeSync(stream)));
  // Node's handlers for these do the same. Once a listener has come and gone, the kernel's default applies instead.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, ignore).off(signal, ignore);
}

/** ps, the journal and our own messages would otherwise call us "node" or "MainThread". */
function takeName(name: string): void {
  try {
    writeFileSync('/proc/self/comm', name);
  } catch {
    // Only a name is lost.
  }
}

export function becomePlainProcess(name: string): void {
  // Without a listener, this signal starts Node's debugger.
  process.on('SIGUSR1', ignore);
  leaveTerminalAlone();
  takeName(name);
}
