/** Records our stored files: definitions, and GPUs' files. */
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
