import { join } from 'node:path';
import { Callouts } from '../callouts/callouts';
import type { Log } from '../common/log';
import { DefinitionStore } from '../config/store';
import type { Host, Output } from '../operations/host';
import { RealKernel } from '../sysfs/kernel';
import { Lifecycle } from '../sysfs/lifecycle';
import { SysfsPaths } from '../sysfs/paths';
import { SimulatedKernel } from '../sysfs/simulated/kernel';
import { isSandbox } from '../sysfs/simulated/sandbox';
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
  const sysfs = new Sysfs(paths);
  const kernel = isSandbox(root) ? new SimulatedKernel(paths, locks) : new RealKernel(paths, log);
  const unfinished = new UnfinishedStarts(new Notes(runDirectory, PRIVATE_DIRECTORY));
  return {
    root,
    sysfs,
    lifecycle: new Lifecycle({ sysfs, kernel, unfinished, interrupts, log }),
    config: new DefinitionStore(root, log),
    callouts: new Callouts(root, { log, interrupts, timeoutSeconds: scriptSeconds }),
    locks,
    interrupts,
    log,
    output,
  };
}
