/** Whether libvirt's AppArmor profile lets it run the mdevctl that it finds. */
import { join, relative } from 'node:path';
import { disk } from './disk';
import { textIfReadable } from './files';

/** The PATH that systemd gives libvirt. */
const SEARCH_PATH = ['usr/local/sbin', 'usr/local/bin', 'usr/sbin', 'usr/bin'];
const PROFILES = ['usr.sbin.libvirtd', 'usr.sbin.virtnodedevd'];

export interface Denial {
  /** AppArmor goes by a file's real path, whatever links lead to it. */
  readonly program: string;
  readonly profile: string;
  /** The file in which an administrator adds to the profile. */
  readonly additions: string;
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

function allowsRunning(rules: string, program: string): boolean {
  const executable = rules.matchAll(/^\s*(?:allow\s+)?(?:"(\/[^"\n]*)"|(\/\S*))\s+[a-zA-Z]*x[a-z]*\s*(?:,|->)/gm);
  return [...executable].some(([, quoted, bare]) => globMatches(quoted ?? bare ?? '', program));
}

export function denialsOfMdevctl(root: string): Denial[] {
  const found = SEARCH_PATH.map((directory) => join(root, directory, 'mdevctl')).find((path) => disk.exists(path));
  if (found === undefined) return [];
  const program = `/${relative(disk.realPath(root), disk.realPath(found))}`;
  const directory = join(root, 'etc/apparmor.d');
  return PROFILES.flatMap((name) => {
    const [profile, additions] = [`${directory}/${name}`, `${directory}/local/${name}`];
    const rules = textIfReadable(profile);
    const isEnforced =
      rules !== undefined && !/flags=\([^)]*complain/.test(rules) && !disk.exists(`${directory}/disable/${name}`);
    return isEnforced && !allowsRunning(`${rules}\n${textIfReadable(additions) ?? ''}`, program)
      ? { program, profile, additions }
      : [];
  });
}
