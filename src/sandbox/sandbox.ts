import { existsSync, mkdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Failure, failureWhile } from '../common/errors';
import { AUTOSTART_FILES } from '../system/autostart-files';
import { ensureDirectory, namesIn } from '../system/files';
import { SysfsPaths } from '../sysfs/paths';
import { layOutCard } from './gpu';
import { SIMULATED_CARDS, SIMULATED_PARENTS } from './hardware';
import { layOutParent, publishInstances, putFile, soleParent } from './tree';

const MARKER = '.mdevctl-sandbox';
const DIRECTORIES = [
  'etc/mdevctl.d',
  'faults',
  'run',
  'usr/lib/mdevctl/scripts.d/callouts',
  'usr/lib/mdevctl/scripts.d/notifiers',
];

/** A stray marker must never turn a real host into a simulated one. */
export function isSandbox(root: string): boolean {
  return existsSync(join(root, MARKER)) && realpathSync.native(root) !== '/';
}

export function layOutHardware(paths: SysfsPaths): void {
  for (const name of [
    paths.vfio,
    paths.devices,
    `${paths.sys}/class/iommu/simulated`,
    `${paths.sys}/module/nvidia_vgpu_vfio`,
  ]) {
    mkdirSync(name, { recursive: true });
  }
  for (const [parent, model] of SIMULATED_PARENTS) {
    layOutParent(paths, parent, model);
    publishInstances(paths, soleParent(paths, parent, model));
  }
  for (const [address, card] of SIMULATED_CARDS) layOutCard(paths, address, card);
}

/** Lays out a simulated host, and returns its absolute path. */
export function createSandbox(directory: string): string {
  const root = resolve(directory);
  try {
    if (namesIn(root).length > 0) throw new Failure('it is not empty');
    ensureDirectory(root);
    for (const name of DIRECTORIES) mkdirSync(join(root, name), { recursive: true });
    mkdirSync(join(root, 'run/mdevctl'), { mode: 0o700 });
    for (const file of Object.keys(AUTOSTART_FILES)) {
      putFile(join(root, 'usr/lib', file), '# A stand-in for the installed file.\n');
    }
    layOutHardware(new SysfsPaths(root));
    putFile(join(root, MARKER), 'mdevctl simulates the kernel for the directory that holds this file.\n');
  } catch (error) {
    throw new Failure(failureWhile(`cannot make a sandbox in ${root}`, error).reason, 'Name a new or empty directory.');
  }
  return root;
}
