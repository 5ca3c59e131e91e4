/** How libvirt is installed on this host, from its files alone. */
import { join } from 'node:path';
import { shellWord } from '../common/text';
import { disk, type FileStatus } from '../system/disk';
import { INSTALLED_HOOK, SHIPPED_HOOK } from './hook';

export type Daemon = 'libvirtd' | 'virtqemud';

/** Undefined also where we may not look. */
function linkStatus(path: string): FileStatus | undefined {
  try {
    return disk.linkStatus(path);
  } catch {
    return undefined;
  }
}

/** From the surest sign to the weakest: what runs, what listens, what is enabled, and what is installed. */
export const DAEMON_SIGNS: readonly (readonly [string, Daemon])[] = [
  ['run/virtqemud.pid', 'virtqemud'],
  ['run/libvirtd.pid', 'libvirtd'],
  ['run/libvirt/virtqemud-sock', 'virtqemud'],
  ['etc/systemd/system/sockets.target.wants/virtqemud.socket', 'virtqemud'],
  ['etc/systemd/system/multi-user.target.wants/virtqemud.service', 'virtqemud'],
  ['usr/sbin/libvirtd', 'libvirtd'],
  ['usr/lib/systemd/system/libvirtd.service', 'libvirtd'],
  ['usr/sbin/virtqemud', 'virtqemud'],
  ['usr/lib/systemd/system/virtqemud.service', 'virtqemud'],
];

/** Undefined on a host that shows no sign of libvirt. */
export function foundLibvirtDaemon(root: string): Daemon | undefined {
  return DAEMON_SIGNS.find(([path]) => linkStatus(join(root, path)))?.[1];
}

/** The daemon that runs QEMU's domains. To restart libvirtd where that is virtqemud would stop virtqemud. */
export function libvirtDaemon(root: string): Daemon {
  return foundLibvirtDaemon(root) ?? 'libvirtd';
}

export function hasShippedHook(root: string): boolean {
  return linkStatus(join(root, SHIPPED_HOOK)) !== undefined;
}

/** `install` refuses to copy a file onto a link to it. */
export function hookCopyCommand(root: string): string {
  const [shipped, installed] = [join(root, SHIPPED_HOOK), join(root, INSTALLED_HOOK)].map(shellWord);
  const unlink = linkStatus(join(root, INSTALLED_HOOK))?.isSymbolicLink() ? `rm ${installed} && ` : '';
  return `${unlink}install -D ${shipped} ${installed}`;
}

/** One line for a shell that mends every state of the hook. */
export function hookInstallCommand(root: string): string {
  return `${hookCopyCommand(root)} && systemctl restart ${libvirtDaemon(root)}`;
}

function namesIfReadable(directory: string): string[] {
  try {
    return disk.names(directory);
  } catch {
    return [];
  }
}

export const LIBRARY_DIRECTORIES = ['usr/local/lib64', 'usr/local/lib', 'usr/lib64', 'usr/lib'];

/** libvirt 11.3.0 has the library `libvirt.so.0.11003.0`. Undefined if there is none. */
export function libvirtVersion(root: string): { major: number; minor: number; micro: number } | undefined {
  const directories = LIBRARY_DIRECTORIES.flatMap((relative) => {
    const directory = join(root, relative);
    const multiarch = namesIfReadable(directory).filter((name) => name.includes('-linux-'));
    return [directory, ...multiarch.map((name) => `${directory}/${name}`)];
  });
  for (const name of directories.flatMap(namesIfReadable).filter((each) => each.startsWith('libvirt.so.0.'))) {
    const [release = NaN, micro = NaN] = name.split('.').slice(3).map(Number);
    if (release + micro >= 0) return { major: Math.floor(release / 1000), minor: release % 1000, micro };
  }
  return undefined;
}
