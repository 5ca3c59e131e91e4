/** Whether libvirt's AppArmor profile lets it run our hook, and the mdevctl that it finds. */
import { join, relative } from 'node:path';
import { disk } from './disk';
import { textIfReadable } from './files';

/** The PATH that systemd gives libvirt. */
export const MDEVCTL_SEARCH_PATH = ['usr/local/sbin', 'usr/local/bin', 'usr/sbin', 'usr/bin'];
export const APPARMOR_DIRECTORY = 'etc/apparmor.d';

export interface Denial {
  /** virtnodedevd runs mdevctl for node devices, virtqemud runs the hook, and libvirtd does both. */
  readonly daemon: 'libvirtd' | 'virtnodedevd' | 'virtqemud';
  /** AppArmor goes by a file's real path, whatever links lead to it. */
  readonly program: string;
  readonly profile: string;
  /** The file in which an administrator adds to the profile. */
  readonly additions: string;
  /** A rule denies it, so that no addition can allow it. */
  readonly isByRule: boolean;
  /** Whether `program` is the hook, and not mdevctl. */
  readonly isHook?: boolean;
}

const GLOB_PARTS: Readonly<Record<string, string>> = {
  '**': '.*',
  '*': '[^/]*',
  '?': '[^/]',
  '{': '(?:',
  ',': '|',
  '}': ')',
};

function globMatches(glob: string, path: string): boolean {
  const pattern = glob.replace(/\*\*|[*?{,}.+^$()|\\]/g, (part) => GLOB_PARTS[part] ?? `\\${part}`);
  try {
    return new RegExp(`^${pattern}$`).test(path);
  } catch {
    return false;
  }
}

const EXECUTION_RULE =
  /^\s*(?:audit\s+)?(?:allow\s+|(deny)\s+)?(?:"(\/[^"\n]*)"|(\/\S*))\s+[a-zA-Z]*x[a-z]*\s*(?:,|->)/gm;

/** A rule that denies wins over any that allows. */
function rulingOn(rules: string, program: string): 'allowed' | 'denied' | 'unmentioned' {
  const matching = [...rules.matchAll(EXECUTION_RULE)].filter(([, , quoted, bare]) =>
    globMatches(quoted ?? bare ?? '', program),
  );
  if (matching.some(([, deny]) => deny)) return 'denied';
  return matching.length > 0 ? 'allowed' : 'unmentioned';
}

function denialsOf(root: string, path: string | undefined, daemons: readonly Denial['daemon'][]): Denial[] {
  if (path === undefined || !disk.exists(path)) return [];
  const program = `/${relative(disk.realPath(root), disk.realPath(path))}`;
  const directory = join(root, APPARMOR_DIRECTORY);
  return daemons.flatMap((daemon) => {
    const name = `usr.sbin.${daemon}`;
    const [profile, additions] = [`${directory}/${name}`, `${directory}/local/${name}`];
    const rules = textIfReadable(profile);
    const isEnforced =
      rules !== undefined && !/flags=\([^)]*complain/.test(rules) && !disk.exists(`${directory}/disable/${name}`);
    const ruling = isEnforced ? rulingOn(`${rules}\n${textIfReadable(additions) ?? ''}`, program) : 'allowed';
    return ruling === 'allowed' ? [] : { daemon, program, profile, additions, isByRule: ruling === 'denied' };
  });
}

export function denialsOfMdevctl(
  root: string,
  daemons: readonly Denial['daemon'][] = ['libvirtd', 'virtnodedevd'],
): Denial[] {
  const found = MDEVCTL_SEARCH_PATH.map((directory) => join(root, directory, 'mdevctl')).find((path) =>
    disk.exists(path),
  );
  return denialsOf(root, found, daemons);
}

/** `hook` is relative to the root. It runs under its daemon's profile, which must therefore allow mdevctl too. */
export function denialsOfHook(root: string, hook: string, daemon: 'libvirtd' | 'virtqemud'): Denial[] {
  const path = join(root, hook);
  const ofHook = denialsOf(root, path, [daemon]).map((denial) => ({ ...denial, isHook: true }));
  return disk.exists(path) ? [...ofHook, ...denialsOfMdevctl(root, [daemon])] : [];
}
