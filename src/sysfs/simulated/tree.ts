/** The files of a simulated sysfs. They are laid out as the kernel's are, so the same code reads both. */
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { namesIn } from '../../system/files';
import type { SysfsPaths } from '../paths';
import type { SimulatedParent } from './hardware';

export function parentDirectory(paths: SysfsPaths, parent: string): string {
  return `${paths.sys}/devices/simulated/${parent}`;
}

export function typeDirectory(paths: SysfsPaths, parent: string, type: string): string {
  return `${parentDirectory(paths, parent)}/mdev_supported_types/${type}`;
}

export function putFile(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** The link is relative, so that a sandbox can be moved or copied. */
export function putLink(path: string, target: string): void {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(relative(dirname(path), target), path);
}

export function freeCapacity(paths: SysfsPaths, parent: string, { capacity, types }: SimulatedParent): number {
  let free = capacity;
  for (const [type, { size }] of types) free -= size * namesIn(`${typeDirectory(paths, parent, type)}/devices`).length;
  return free;
}

export function publishInstances(paths: SysfsPaths, parent: string, model: SimulatedParent): void {
  const free = freeCapacity(paths, parent, model);
  for (const [type, { size }] of model.types) {
    const directory = typeDirectory(paths, parent, type);
    // Readers take no lock, and must never find the file empty.
    writeFileSync(`${directory}/.next`, `${Math.floor(free / size)}\n`);
    renameSync(`${directory}/.next`, `${directory}/available_instances`);
  }
}
