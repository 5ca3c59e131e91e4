import { existsSync, mkdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Failure, failureWhile } from '../../common/errors';
import { AUTOSTART_FILES } from '../../system/autostart-files';
import { ensureDirectory, namesIn } from '../../system/files';
import { SysfsPaths } from '../paths';
import { SIMULATED_PARENTS } from './hardware';
import { parentDirectory, publishInstances, putFile, putLink, typeDirectory } from './tree';

const MARKER = '.mdevctl-sandbox';
const DIRECTORIES = [
  'dev/vfio',
  'etc/mdevctl.d',
  'run',
  'sys/bus/mdev/devices',
  'usr/lib/mdevctl/scripts.d/callouts',
  'usr/lib/mdevctl/scripts.d/notifiers',
];

/** A stray marker must never turn a real host into a simulated one. */
export function isSandbox(root: string): boolean {
  return existsSync(join(root, MARKER)) && realpathSync.native(root) !== '/';
}

function layOutParents(paths: SysfsPaths): void {
  for (const [parent, model] of SIMULATED_PARENTS) {
    for (const [type, { files }] of model.types) {
      const directory = typeDirectory(paths, parent, type);
      mkdirSync(`${directory}/devices`, { recursive: true });
      putFile(`${directory}/create`, '');
      for (const [name, text] of Object.entries(files)) putFile(`${directory}/${name}`, `${text}\n`);
    }
    publishInstances(paths, parent, model);
    putLink(`${paths.parents}/${parent}`, parentDirectory(paths, parent));
  }
}

/** Lays out a simulated host, and returns its absolute path. */
export function createSandbox(directory: string): string {
  const root = resolve(directory);
  try {
    if (namesIn(root).length > 0) throw new Failure('it is not empty');
    ensureDirectory(root);
    for (const name of DIRECTORIES) mkdirSync(join(root, name), { recursive: true });
    mkdirSync(join(root, 'run/mdevctl'), { mode: 0o700 });
    for (const file of AUTOSTART_FILES) putFile(join(root, 'usr/lib', file), '# A stand-in for the installed file.\n');
    layOutParents(new SysfsPaths(root));
    putFile(join(root, MARKER), 'mdevctl simulates the kernel for the directory that holds this file.\n');
  } catch (error) {
    throw new Failure(failureWhile(`cannot make a sandbox in ${root}`, error).reason, 'Name a new or empty directory.');
  }
  return root;
}
