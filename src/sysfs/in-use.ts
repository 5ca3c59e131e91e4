/** Whether a VM has a device open. Removing such a device blocks in the kernel, beyond SIGKILL. */
import { constants, fstatSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { errorCode } from '../common/errors';
import type { Uuid } from '../common/names';
import { unlessMissing, withOpenFile } from '../system/files';
import { describeOwners, lineageOf, type OpenFile, openFiles } from '../system/processes';
import type { SysfsPaths } from './paths';
import { readLink } from './read';

const GROUP_NODE = /^\/dev\/vfio\/\d+$/;

export interface Use {
  /** Searches /proc, so it is asked only when there is something to tell. */
  describeHolders(): string;
}

/** A VFIO group can be open only once. Without a real node, as in a container or a sandbox, there is no telling. */
function probe(node: string): 'free' | 'busy' | 'unknown' {
  try {
    return withOpenFile(node, constants.O_RDWR | constants.O_NONBLOCK, (descriptor) =>
      fstatSync(descriptor).isCharacterDevice() ? 'free' : 'unknown',
    );
  } catch (error) {
    return errorCode(error) === 'EBUSY' ? 'busy' : 'unknown';
  }
}

function isDeviceDescriptor({ path }: OpenFile): boolean {
  return path === 'anon_inode:[vfio-device]' || path.startsWith('/dev/vfio/devices/');
}

/** libvirt opens the group itself before it calls us, to keep VMs away. A group alone does not block a removal. */
function isReservedByCaller(node: string): boolean {
  const files = openFiles(lineageOf('self'));
  return files.some(({ path }) => path === node) && !files.some(isDeviceDescriptor);
}

/** A process that closed the group and kept the device shows no name for it, so it can only be suspected. */
function suspects(files: readonly OpenFile[]): OpenFile[] {
  const withGroup = new Set(files.filter((file) => GROUP_NODE.test(file.path)).map((file) => file.pid));
  const withDevice = files.filter(isDeviceDescriptor);
  const likeliest = withDevice.filter((file) => !withGroup.has(file.pid));
  return likeliest.length > 0 ? likeliest : withDevice;
}

export function findUse(paths: SysfsPaths, uuid: Uuid): Use | undefined {
  const groupLink = readLink(`${paths.device(uuid)}/iommu_group`);
  if (groupLink === undefined) return undefined;
  const node = paths.vfioGroup(basename(groupLink));
  const state = probe(node);
  if (state === 'free') return undefined;

  const realNode = unlessMissing(() => realpathSync.native(node)) ?? node;
  if (isReservedByCaller(realNode)) return undefined;
  const isHolder = (file: OpenFile): boolean => file.path === realNode;
  if (state === 'unknown' && !openFiles().some(isHolder)) return undefined;
  return {
    describeHolders(): string {
      const files = openFiles();
      const holders = describeOwners(files.filter(isHolder));
      if (holders) return holders;
      const suspected = describeOwners(suspects(files));
      return suspected ? `what is probably ${suspected}` : `a process that has ${node} open`;
    },
  };
}
