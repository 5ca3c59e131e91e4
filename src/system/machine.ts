/** What a command learns of a host from outside its files. A recording of a host can answer in its place. */
import { textIfReadable } from './files';
import { LIVE_PROCESSES, type ProcessTable } from './processes';

export interface Machine {
  readonly processes: ProcessTable;
  isRoot(): boolean;
  /** As the kernel has it, with or without a domain. Empty if it cannot be told. */
  hostName(): string;
  /** As `uname -r` prints it. Empty if it cannot be told. */
  kernelRelease(): string;
  /** The wall clock, as `Date.now()` gives it. It stands still in a recording, so no wait may go by it. */
  clockMs(): number;
  /** Since boot, on a clock that never jumps. It stands still in a recording too. NaN if it cannot be told. */
  uptimeSeconds(): number;
}

function procValue(name: string): string {
  return textIfReadable(`/proc/${name}`)?.trim() ?? '';
}

export const THIS_MACHINE: Machine = {
  processes: LIVE_PROCESSES,
  isRoot: () => process.geteuid?.() === 0,
  hostName: () => procValue('sys/kernel/hostname'),
  kernelRelease: () => procValue('sys/kernel/osrelease'),
  clockMs: () => Date.now(),
  uptimeSeconds: () => Number.parseFloat(procValue('uptime')),
};
