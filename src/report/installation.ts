/** Records how we, libvirt and the kernel's modules are installed. Of other people's files, only the lines that bear on us. */
import { relative } from 'node:path';
import { APPARMOR_DIRECTORY, MDEVCTL_SEARCH_PATH } from '../system/apparmor';
import { AUTOSTART_FILES, LIBVIRT_DROP_INS, UNIT_SEARCH_PATH } from '../system/autostart-files';
import { disk } from '../system/disk';
import { textIfReadable } from '../system/files';
import { INSTALLED_HOOK, isCurrentHook, SHIPPED_HOOK } from '../vms/hook';
import { DAEMON_SIGNS, LIBRARY_DIRECTORIES } from '../vms/libvirt-install';
import type { Pseudonyms } from './names';
import type { Tree } from './tree';

/** A profile's flags, and its rules that let a program run. The others may name a VM's disks. */
const APPARMOR_LINE = /^(?!\s*#).*(?:flags=\(|\s[a-zA-Z]*x[a-z]*\s*(?:,|->)).*\n?/gm;
const VFIO_ALIAS = /^alias vfio_pci:.*\n?/gm;

function recordPresence(tree: Tree, path: string): void {
  tree.copy(path, path, ({ size, mode }) => ({ size, mode: mode & 0o7777 }));
}

function recordLines(tree: Tree, path: string, as: string, keep: (text: string) => string): void {
  tree.copy(path, as, () => keep(disk.text(tree.pathOf(path))));
}

/** AppArmor goes by a program's real path, so here that of a link's target matters. */
function recordProgram(tree: Tree, names: Pseudonyms, path: string): void {
  const full = tree.pathOf(path);
  const entry = tree.attempt(path, () => {
    const status = disk.status(full);
    if (!status) return undefined;
    const isCurrent = path === INSTALLED_HOOK && status.isFile() && isCurrentHook(tree.bytes(path).toString());
    const file = { mode: status.mode & 0o7777, ...(path === INSTALLED_HOOK && { text: '' }) };
    const own = status.isFile() ? (isCurrent ? { mode: file.mode, is_current_hook: true } : file) : { entries: {} };
    const real = relative(disk.realPath(tree.root), disk.realPath(full));
    if (real === path) return own;
    const target = real
      .split('/')
      .map((name) => (name === '..' ? 'outside' : names.fileName(name)))
      .join('/');
    tree.put(target, own);
    return { link: `/${target}` };
  });
  if (entry === undefined) recordPresence(tree, path);
  else tree.put(path, entry);
}

function recordLibvirt(tree: Tree, names: Pseudonyms): void {
  for (const directory of LIBVIRT_DROP_INS) {
    for (const name of tree.list(directory).filter((each) => each.endsWith('.conf'))) {
      recordLines(tree, `${directory}/${name}`, `${directory}/${names.fileName(name)}`, (text) =>
        [...text.matchAll(/^\s*(Exec\w*).*start-parent-mdevs/gm)]
          .map(([, key]) => `${key}=mdevctl start-parent-mdevs\n`)
          .join(''),
      );
    }
  }
  for (const path of [...DAEMON_SIGNS.map(([sign]) => sign), SHIPPED_HOOK]) recordPresence(tree, path);
  for (const top of LIBRARY_DIRECTORIES) {
    const multiarch = tree.list(top).filter((name) => name.includes('-linux-'));
    for (const directory of [top, ...multiarch.map((name) => `${top}/${name}`)]) {
      for (const name of tree.list(directory)) {
        if (name.startsWith('libvirt.so.')) tree.put(`${directory}/${name}`, null);
      }
    }
  }
  for (const daemon of ['libvirtd', 'virtnodedevd', 'virtqemud']) {
    for (const path of ['', 'local/'].map((place) => `${APPARMOR_DIRECTORY}/${place}usr.sbin.${daemon}`)) {
      recordLines(tree, path, path, (text) =>
        names.inText((text.match(APPARMOR_LINE) ?? []).join('').replace(/ +#.*/g, '')),
      );
    }
    recordPresence(tree, `${APPARMOR_DIRECTORY}/disable/usr.sbin.${daemon}`);
  }
  recordProgram(tree, names, INSTALLED_HOOK);
  for (const directory of MDEVCTL_SEARCH_PATH) recordProgram(tree, names, `${directory}/mdevctl`);
}

function recordModuleAliases(tree: Tree, kernelRelease: string): void {
  for (const directory of ['lib/modules', 'usr/lib/modules']) {
    const path = `${directory}/${kernelRelease}/modules.alias`;
    const text = textIfReadable(tree.pathOf(path));
    // The file has 30,000 lines, and a native search finds the first of the few that matter far sooner than a pattern.
    const from = text?.indexOf('alias vfio_pci:') ?? -1;
    const to = text?.indexOf('\n', text.lastIndexOf('alias vfio_pci:')) ?? -1;
    if (text !== undefined) {
      tree.put(path, from === -1 ? '' : (text.slice(from, to + 1 || undefined).match(VFIO_ALIAS) ?? []).join(''));
    }
  }
}

export function recordInstallation(tree: Tree, names: Pseudonyms, kernelRelease: string): void {
  for (const directory of UNIT_SEARCH_PATH) {
    for (const file of Object.keys(AUTOSTART_FILES)) recordPresence(tree, `${directory}/${file}`);
  }
  recordLibvirt(tree, names);
  recordModuleAliases(tree, kernelRelease);
}
