import { join } from 'node:path';
import { Callouts } from '../callouts/callouts';
import { ScriptRunner } from '../callouts/runner';
import { installedScripts } from '../callouts/scripts';
import { InstalledTools } from '../callouts/vendor-tools';
import { GpuStore } from '../config/gpu-store';
import { DefinitionStore } from '../config/store';
import type { Host } from '../host/host';
import { openReplica } from '../report/replica/replica';
import { recordedVirsh } from '../report/replica/virsh';
import { SimulatedKernel } from '../sandbox/kernel';
import { isSandbox } from '../sandbox/sandbox';
import { SimulatedTools } from '../sandbox/tools';
import { Claims } from '../sysfs/claims';
import { DeviceNotes } from '../sysfs/device-notes';
import { SysfsKernel } from '../sysfs/kernel';
import { Lifecycle } from '../sysfs/lifecycle';
import { KernelModules } from '../sysfs/modules';
import { SysfsPaths } from '../sysfs/paths';
import { Pci } from '../sysfs/pci';
import { Sysfs } from '../sysfs/sysfs';
import { UnfinishedStarts } from '../sysfs/unfinished';
import { Locks, PRIVATE_DIRECTORY } from '../system/locks';
import { THIS_MACHINE } from '../system/machine';
import { Notes } from '../system/notes';
import { StopMarks } from '../system/stop-marks';
import { InstalledVirsh } from '../vms/virsh';
import { Vms } from '../vms/vms';
import type { Settings } from './environment';

const PUBLIC_DIRECTORY = 0o755;

/** Whoever asked for a command: a command line, or a request. */
export type Caller = Pick<Host, 'log' | 'output' | 'interrupts' | 'secondsSinceAsked'>;

export function createHost(settings: Settings, caller: Caller, standIn = openReplica(settings.root)): Host {
  const { scriptSeconds, lockSeconds, sriovSeconds, graceSeconds } = settings;
  const { root } = standIn ?? settings;
  const { log, interrupts } = caller;
  const runDirectory = join(root, 'run/mdevctl');
  const locks = new Locks(runDirectory, { log, interrupts, timeoutSeconds: lockSeconds });
  const machine = standIn?.machine ?? THIS_MACHINE;
  const paths = new SysfsPaths(root);
  const simulation = isSandbox(root) ? new SimulatedKernel(paths, locks) : undefined;
  const kernel = new SysfsKernel(paths, log, standIn?.kernel ?? simulation);
  const pci = new Pci(paths, kernel);
  const sysfs = new Sysfs(paths, pci, machine);
  const notes = new Notes(runDirectory, PRIVATE_DIRECTORY);
  const unfinished = new UnfinishedStarts(notes);
  const deviceNotes = new DeviceNotes(new Notes(join(root, 'run/mdevctl-devices'), PUBLIC_DIRECTORY), paths);
  const runnerContext = { log, interrupts, timeoutSeconds: scriptSeconds };
  const runner = new ScriptRunner(runnerContext);
  const vms = new Vms(root, log, machine);
  return {
    ...caller,
    root,
    machine,
    sysfs,
    lifecycle: new Lifecycle({ sysfs, kernel, unfinished, deviceNotes, interrupts, log }),
    unfinished,
    pci,
    modules: new KernelModules(root, machine),
    config: new DefinitionStore(root, log, () => sysfs.hasSelinux()),
    gpuStore: new GpuStore(root),
    notes,
    driverNotes: new Notes(join(root, 'run/mdevctl-types'), PUBLIC_DIRECTORY),
    deviceNotes,
    claims: new Claims(
      new Notes(join(root, 'run/mdevctl-claims'), PUBLIC_DIRECTORY),
      deviceNotes,
      machine,
      graceSeconds,
    ),
    stopMarks: new StopMarks(new Notes(join(root, 'run/mdevctl-stopped'), PUBLIC_DIRECTORY)),
    vms,
    virsh: standIn ? recordedVirsh(vms) : new InstalledVirsh(root, simulation !== undefined, vms, runnerContext),
    tools:
      standIn?.tools ??
      (simulation
        ? new SimulatedTools(paths, log)
        : new InstalledTools(root, runner, { ...runnerContext, timeoutSeconds: sriovSeconds })),
    callouts: new Callouts(standIn?.scripts ?? installedScripts(root, runner), runnerContext),
    locks,
    replaying: (other, ownLog) => createHost(settings, { ...caller, log: ownLog }, other),
  };
}
