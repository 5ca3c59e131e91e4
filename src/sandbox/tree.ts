/** The files of a simulated sysfs. They are laid out as the kernel's are, so the same code reads both. */
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import type { RunningDevice } from '../common/device';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';

/** `numbers` takes decimal or hexadecimal numbers and keeps them all; `text` keeps the last value. */
export type AttributeStyle = 'numbers' | 'text';

export type TypeFiles = Readonly<Record<string, string>>;

/** What stands behind a parent. */
export interface MdevDriver {
  /** Undefined for a type that it does not have. */
  attributesOf(type: string): ReadonlyMap<string, AttributeStyle> | undefined;
  /** Calls `create` if there is room, and otherwise throws the kernel's error. */
  admit(device: RunningDevice, create: () => void): void;
  /** Gives back the room of a device that is about to go, or that a killed run left half made. */
  dismiss(uuid: string): void;
}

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

/** Each card has a bus to itself, so the end of a function's address gives a number that no other has. */
function vfioName(address: string): string {
  const [bus = 0, slot = 0, func = 0] = address
    .slice('0000:'.length)
    .split(/[:.]/)
    .map((part) => Number.parseInt(part, 16));
  return `vfio${bus * 256 + slot * 8 + func}`;
}

/** What a VFIO driver adds to a function. Holding the file under dev/vfio/devices open stands for a VM on iommufd. */
export function addVfioDevice(paths: SysfsPaths, address: string): void {
  mkdirSync(`${parentDirectory(paths, address)}/vfio-dev/${vfioName(address)}`, { recursive: true });
  putFile(`${paths.vfio}/devices/${vfioName(address)}`, '');
}

export function removeVfioDevice(paths: SysfsPaths, address: string): void {
  rmSync(`${paths.vfio}/devices/${vfioName(address)}`, { force: true });
  rmSync(`${parentDirectory(paths, address)}/vfio-dev`, { force: true, recursive: true });
}

export function layOutParent(
  paths: SysfsPaths,
  parent: string,
  types: readonly (readonly [string, TypeFiles])[],
): void {
  for (const [type, files] of types) {
    const directory = typeDirectory(paths, parent, type);
    mkdirSync(`${directory}/devices`, { recursive: true });
    writeFileSync(`${directory}/create`, '');
    for (const [name, text] of Object.entries(files)) writeFileSync(`${directory}/${name}`, `${text}\n`);
  }
  putLink(`${paths.parents}/${parent}`, parentDirectory(paths, parent));
}

export function showInstances(paths: SysfsPaths, parent: string, type: string, count: number): void {
  const path = `${typeDirectory(paths, parent, type)}/available_instances`;
  if (readValue(path) !== String(count)) swapFile(path, `${count}\n`);
}
