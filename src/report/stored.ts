/** Records our own files: definitions, GPUs' files, and what we keep under /run. */
import { isJsonObject, type JsonObject } from '../common/json';
import { isPciAddress, parseUuid } from '../common/names';
import { decodeText } from '../config/decode';
import type { Entry } from './format';
import type { Pseudonyms } from './names';
import { fileOf, type Tree } from './tree';

const DEFINITIONS = 'etc/mdevctl.d';
const GPU_FILES = 'etc/mdevctl/gpus.d';

function textOf(bytes: Buffer): string {
  try {
    return decodeText(bytes);
  } catch {
    return bytes.toString('latin1');
  }
}

/** Someone may have noted a VM's name in a comment, or under a key of their own. Any other file keeps its bytes. */
function withoutNames(bytes: Buffer, names: Pseudonyms): Entry {
  const text = textOf(bytes);
  const hidden = names.inText(text);
  return hidden === text ? fileOf(bytes) : hidden;
}

/** The values that name hardware, which may be gone from sysfs. */
const HARDWARE_IN = {
  [DEFINITIONS]: /"mdev_type"\s*:\s*"[^"\n]*"/g,
  [GPU_FILES]: /"(?:type|name|model|profile)"\s*:\s*"[^"\n]*"/g,
};

/** Returns the step that writes them, for when all names are known. */
export function recordStored(tree: Tree, names: Pseudonyms): () => void {
  const steps: (() => void)[] = [];
  const record = (store: keyof typeof HARDWARE_IN, directory: string, isOurs: (name: string) => boolean): void => {
    // Someone may have put a directory of their own beside the parents'.
    const as = (): string =>
      directory.replace(/[^/]*$/, (last) => (store === DEFINITIONS ? names.fileName(last) : last));
    const listed = tree.list(directory, { inDirectoryOrder: true });
    steps.push(() => tree.rename(directory, as()));
    for (const name of listed.filter((each) => !each.startsWith('.'))) {
      const path = `${directory}/${name}`;
      if (!isOurs(name)) {
        steps.push(() => tree.put(`${as()}/${names.fileName(name)}`, null));
        continue;
      }
      // Proxmox gives a VM and its vGPU one UUID.
      names.addCommonText(name);
      const bytes = tree.bytesOrError(path);
      for (const value of bytes instanceof Error ? [] : (textOf(bytes).match(HARDWARE_IN[store]) ?? [])) {
        names.addCommonText(value);
      }
      steps.push(() =>
        tree.copy(path, `${as()}/${name}`, () => {
          if (bytes instanceof Error) throw bytes;
          return withoutNames(bytes, names);
        }),
      );
    }
  };
  for (const parent of tree.list(DEFINITIONS).filter((name) => name !== 'scripts.d' && !name.startsWith('.'))) {
    record(DEFINITIONS, `${DEFINITIONS}/${parent}`, (name) => parseUuid(name) !== undefined);
  }
  record(GPU_FILES, GPU_FILES, (name) => name.endsWith('.json') && isPciAddress(name.slice(0, -'.json'.length)));
  return () => steps.forEach((step) => step());
}

/** The keys under which a note on a device has a name. */
const NAMES_IN_NOTES = { owner: 'owner', startedFor: 'vm' } as const;

function objectIn(text: string): JsonObject | undefined {
  try {
    const json: unknown = JSON.parse(text);
    return isJsonObject(json) ? json : undefined;
  } catch {
    return undefined;
  }
}

/** Returns the step that writes them, for when all names are known. */
export function recordNotes(tree: Tree, names: Pseudonyms): () => void {
  const steps: (() => void)[] = [];
  for (const name of tree.list('run')) {
    if (!/^mdevctl(-[a-z]+)*$/.test(name)) continue;
    for (const file of tree.list(`run/${name}`)) {
      const path = `run/${name}/${file}`;
      const bytes = tree.bytesOrError(path);
      const note = name === 'mdevctl-devices' && !(bytes instanceof Error) ? objectIn(bytes.toString()) : undefined;
      const named = Object.entries(NAMES_IN_NOTES).filter(([key]) => typeof note?.[key] === 'string');
      for (const [key, kind] of named) names.addName(kind, note?.[key] as string);
      steps.push(() =>
        tree.copy(path, path, () => {
          if (bytes instanceof Error) throw bytes;
          const hidden = named.map(([key]) => [key, names.name(note?.[key] as string)]);
          return name === 'mdevctl-devices'
            ? JSON.stringify({ ...note, ...Object.fromEntries(hidden) })
            : fileOf(bytes);
        }),
      );
    }
  }
  return () => steps.forEach((step) => step());
}
