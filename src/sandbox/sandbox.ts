import { existsSync, mkdirSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Failure, failureWhile } from '../common/errors';
import { AUTOSTART_FILES } from '../system/autostart-files';
import { ensureDirectory, namesIn } from '../system/files';
import { SysfsPaths } from '../sysfs/paths';
import { SimulatedCard } from './card';
import { layOutLibvirt } from './libvirt-files';
import { type CardModel, cardModels, type CardName, GVT_CARD } from './models';
import { installModules } from './modules';
import { SimpleParent } from './parents';
import { putFile } from './tree';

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

const FIRST_BUS = 0x41;

function cardsByAddress(names: readonly CardName[] | undefined): [string, CardModel][] {
  const models = cardModels();
  if (names) return names.map((name, index) => [`0000:${(FIRST_BUS + index).toString(16)}:00.0`, models[name]]);
  return [
    ['0000:00:02.0', GVT_CARD],
    ['0000:3b:00.0', models.T4],
    ['0000:41:00.0', models.L40S],
    ['0000:81:00.0', models.A10],
    ['0000:c1:00.0', models.Intel],
  ];
}

/** Without `cards`, the host has one of each interface. The first half of the cards are on NUMA node 0, the rest on 1. */
export function layOutHardware(paths: SysfsPaths, cards?: readonly CardName[]): void {
  for (const name of [
    `${paths.vfio}/devices`,
    paths.devices,
    `${paths.sys}/class/iommu/simulated`,
    `${paths.sys}/module/nvidia_vgpu_vfio`,
  ]) {
    mkdirSync(name, { recursive: true });
  }
  SimpleParent.named(paths, 'matrix')?.layOut();
  const all = cardsByAddress(cards);
  for (const [index, [address, model]] of all.entries()) {
    SimpleParent.named(paths, address)?.layOut();
    new SimulatedCard(paths, address, model).layOut(index < all.length / 2 ? 0 : 1);
  }
}

/** Takes a new or empty directory, has `fill` lay it out, and returns its absolute path. */
export function makeSandboxDirectory(directory: string, fill: (root: string) => void): string {
  const root = resolve(directory);
  try {
    if (namesIn(root).length > 0) throw new Failure('it is not empty');
    ensureDirectory(root);
    fill(root);
    putFile(join(root, MARKER), 'mdevctl simulates the kernel for the directory that holds this file.\n');
  } catch (error) {
    throw new Failure(failureWhile(`cannot make a sandbox in ${root}`, error).reason, 'Name a new or empty directory.');
  }
  return root;
}

/** Lays out a simulated host, and returns its absolute path. */
export function createSandbox(directory: string, cards?: readonly CardName[]): string {
  return makeSandboxDirectory(directory, (root) => {
    for (const name of DIRECTORIES) mkdirSync(join(root, name), { recursive: true });
    mkdirSync(join(root, 'run/mdevctl'), { mode: 0o700 });
    for (const file of Object.keys(AUTOSTART_FILES)) {
      putFile(join(root, 'usr/lib', file), '# A stand-in for the installed file.\n');
    }
    installModules(root);
    layOutLibvirt(root);
    layOutHardware(new SysfsPaths(root), cards);
  });
}
