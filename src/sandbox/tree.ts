/** The files of a simulated sysfs. They are laid out as the kernel's are, so the same code reads both. */
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { namesIn } from '../system/files';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';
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

/** Readers take no lock, and must never find the file empty. */
export function swapFile(path: string, text: string): void {
  const next = `${dirname(path)}/.next`;
  writeFileSync(next, text);
  renameSync(next, path);
}

export function swapLink(path: string, target: string): void {
  const next = `${path}.${process.pid}`;
  symlinkSync(target, next);
  renameSync(next, path);
}

/** The link is relative, so that a sandbox can be moved or copied. */
export function putLink(path: string, target: string): void {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(relative(dirname(path), target), path);
}

export function layOutParent(paths: SysfsPaths, parent: string, { types }: SimulatedParent): void {
  for (const [type, { files }] of types) {
    const directory = typeDirectory(paths, parent, type);
    mkdirSync(`${directory}/devices`, { recursive: true });
    putFile(`${directory}/create`, '');
    for (const [name, text] of Object.entries(files)) putFile(`${directory}/${name}`, `${text}\n`);
  }
  putLink(`${paths.parents}/${parent}`, parentDirectory(paths, parent));
}

/** The size of each device that runs on a parent. */
export function sizesOn(paths: SysfsPaths, parent: string, { types }: SimulatedParent): number[] {
  return [...types].flatMap(([type, { size }]) =>
    namesIn(`${typeDirectory(paths, parent, type)}/devices`).map(() => size),
  );
}

export function sum(sizes: readonly number[]): number {
  return sizes.reduce((total, size) => total + size, 0);
}

/** Parents that draw on the same hardware. */
export interface Pool {
  readonly parents: readonly string[];
  readonly model: SimulatedParent;
  /** A way to tell how many more devices of a size each parent has room for just now. */
  room(): (parent: string, size: number) => number;
}

export function soleParent(paths: SysfsPaths, parent: string, model: SimulatedParent): Pool {
  const room = (): ((parent: string, size: number) => number) => {
    const free = model.capacity - sum(sizesOn(paths, parent, model));
    return (_, size) => Math.floor(free / size);
  };
  return { parents: [parent], model, room };
}

export function publishInstances(paths: SysfsPaths, pool: Pool): void {
  const room = pool.room();
  for (const parent of pool.parents) {
    for (const [type, { size }] of pool.model.types) {
      const path = `${typeDirectory(paths, parent, type)}/available_instances`;
      const count = String(room(parent, size));
      if (readValue(path) !== count) swapFile(path, `${count}\n`);
    }
  }
}
