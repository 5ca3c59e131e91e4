import { join } from 'node:path';
import { Callouts } from '../callouts/callouts';
import { ScriptRunner } from '../callouts/runner';
import { InstalledTools } from '../callouts/vendor-tools';
import type { Log } from '../common/log';
import { GpuStore } from '../config/gpu-store';
import { DefinitionStore } from '../config/store';
import type { Host, Output } from '../host/host';
import { SysfsKernel } from '../sysfs/kernel';
import { Lifecycle } from '../sysfs/lifecycle';
import { SysfsPaths } from '../sysfs/paths';
import { Pci } from '../sysfs/pci';
import { SimulatedKernel } from '../sandbox/kernel';
import { isSandbox } from '../sandbox/sandbox';
import { SimulatedTools } from '../sandbox/tools';
import { Sysfs } from '../sysfs/sysfs';
import { UnfinishedStarts } from '../sysfs/unfinished';
import { Interrupts } from '../system/interrupts';
import { Locks, PRIVATE_DIRECTORY } from '../system/locks';
import { Notes } from '../system/notes';
import type { Settings } from './environment';

export function createHost({ root, scriptSeconds, lockSeconds }: Settings, log: Log, output: Output): Host {
  const runDirectory = join(root, 'run/mdevctl');
  const interrupts = new Interrupts();
  const locks = new Locks(runDirectory, { log, interrupts, timeoutSeconds: lockSeconds });
  const paths = new SysfsPaths(root);
  const simulation = isSandbox(root) ? new SimulatedKernel(paths, locks) : undefined;
  const kernel = new SysfsKernel(paths, log, simulation);
  const pci = new Pci(paths, kernel);
  const sysfs = new Sysfs(paths, pci);
  const notes = new Notes(runDirectory, PRIVATE_DIRECTORY);
  const unfinished = new UnfinishedStarts(notes);
  const runnerContext = { log, interrupts, timeoutSeconds: scriptSeconds };
  const runner = new ScriptRunner(runnerContext);
  return {
    root,
    sysfs,
    lifecycle: new Lifecycle({ sysfs, kernel, unfinished, interrupts, log }),
    unfinished,
    pci,
    config: new DefinitionStore(root, log, () => sysfs.hasSelinux()),
    gpuStore: new GpuStore(root),
    notes,
    typeNames: new Notes(join(root, 'run/mdevctl-types'), 0o755),
    tools: simulation ? new SimulatedTools(paths, log) : new InstalledTools(root, runner),
    callouts: new Callouts(root, runner, runnerContext),
    locks,
    interrupts,
    log,
    output,
  };
}
