import type { Callouts } from '../callouts/callouts';
import type { Scripts } from '../callouts/scripts';
import type { VendorTools } from '../callouts/vendor-tools';
import type { Log } from '../common/log';
import type { GpuStore } from '../config/gpu-store';
import type { DefinitionStore } from '../config/store';
import type { Claims } from '../sysfs/claims';
import type { DeviceNotes } from '../sysfs/device-notes';
import type { Simulation } from '../sysfs/kernel';
import type { Lifecycle } from '../sysfs/lifecycle';
import type { KernelModules } from '../sysfs/modules';
import type { Pci } from '../sysfs/pci';
import type { Sysfs } from '../sysfs/sysfs';
import type { UnfinishedStarts } from '../sysfs/unfinished';
import type { Interrupts } from '../system/interrupts';
import type { Locks } from '../system/locks';
import type { Machine } from '../system/machine';
import type { Notes } from '../system/notes';
import type { StopMarks } from '../system/stop-marks';
import type { Virsh } from '../vms/virsh';
import type { Vms } from '../vms/vms';

export interface Output {
  /** Writes a result to stdout. A failure to write does not throw; it decides the exit status at the end. */
  print(text: string): void;
  /** For a user's file that comes back changed, in which every other byte must stay. `bytes` are `text`, encoded. */
  printFile(text: string, bytes: Buffer): void;
  /** Has `undo` called, once the command has ended, if its results did not reach the caller. */
  unlessDelivered(undo: () => Promise<void>): void;
  /** Shows a passing line on a terminal, until the next one or any other output replaces it. */
  progress(text: string): void;
}

/** What takes the place of a host, beside a recording of its files that is mounted at `root`. */
export interface StandIn extends Pick<Host, 'root' | 'machine' | 'tools'> {
  readonly scripts: Scripts;
  readonly kernel: Simulation;
}

/** All that a command may act on. */
export interface Host {
  readonly root: string;
  /** How long ago the caller asked for this command. */
  readonly secondsSinceAsked: () => number;
  readonly machine: Machine;
  readonly sysfs: Sysfs;
  readonly lifecycle: Lifecycle;
  readonly unfinished: UnfinishedStarts;
  readonly pci: Pci;
  readonly modules: KernelModules;
  readonly config: DefinitionStore;
  readonly gpuStore: GpuStore;
  /** For root alone, and for udev's helper. */
  readonly notes: Notes;
  /** What drivers have told us and do not show at all times. Anyone may read these. */
  readonly driverNotes: Notes;
  readonly deviceNotes: DeviceNotes;
  readonly claims: Claims;
  readonly stopMarks: StopMarks;
  readonly vms: Vms;
  readonly virsh: Virsh;
  readonly tools: VendorTools;
  readonly callouts: Callouts;
  readonly locks: Locks;
  readonly interrupts: Interrupts;
  readonly log: Log;
  readonly output: Output;
  /** Another host, for the same caller. */
  readonly replaying: (standIn: StandIn, log: Log) => Host;
}
