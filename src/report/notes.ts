/** Records what we keep under /run: claims, the marks of stopped GPUs, and notes on devices and drivers. */
import { isJsonObject, type JsonObject } from '../common/json';
import { parseNote } from '../sysfs/device-notes';
import type { Entry } from './format';
import type { NameKind, Pseudonyms } from './names';
import { fileOf, type Tree } from './tree';

/** Tells `names` what a file gives away, and returns what gives its entry once all names are known. */
type Reduce = (bytes: Buffer, names: Pseudonyms) => () => Entry;

/** `kinds` has the keys whose values are names. */
function hidingNames(json: JsonObject, kinds: Readonly<Record<string, NameKind>>, names: Pseudonyms): () => object {
  const named = Object.entries(kinds).flatMap(([key, kind]) => {
    const name = json[key];
    if (typeof name !== 'string') return [];
    names.addName(kind, name);
    return { key, name };
  });
  const { uuid, params } = json;
  if (typeof uuid === 'string') names.addVmUuid(uuid);
  return () => ({
    ...json,
    ...Object.fromEntries(named.map(({ key, name }) => [key, names.name(name)])),
    ...(typeof uuid === 'string' && { uuid: names.identifier(uuid) }),
    ...(typeof params === 'string' && { params: names.inText(params) }),
  });
}

/** One that is no JSON counts as an empty one, here as for its readers. */
const claim: Reduce = (bytes, names) => {
  const json = parseNote(bytes.toString());
  const rest = hidingNames(json, {}, names);
  const claimants = (Array.isArray(json.claimants) ? json.claimants : [])
    .filter(isJsonObject)
    .map((claimant) => hidingNames(claimant, { name: claimant.isVm ? 'vm' : 'owner' }, names));
  return () => JSON.stringify({ ...rest(), claimants: claimants.map((claimant) => claimant()) });
};

/** Release 1.6 kept leases, and the VM that a device was started for, in these. */
const deviceNote: Reduce = (bytes, names) => {
  const note = hidingNames(parseNote(bytes.toString()), { owner: 'owner', startedFor: 'vm' }, names);
  return () => JSON.stringify(note());
};

/** Beside marks and counts, root's own directory has for a moment the domain that `vm set` gives to virsh. */
const numbersOnly: Reduce = (bytes) => () => (/^[\d\s.]*$/.test(bytes.toString()) ? bytes.toString() : null);

/** For what speaks only of the hardware. */
const asItIs: Reduce = (bytes) => () => fileOf(bytes);

const BY_DIRECTORY: Readonly<Record<string, Reduce>> = {
  'mdevctl-claims': claim,
  'mdevctl-devices': deviceNote,
  'mdevctl-stopped': asItIs,
  'mdevctl-types': asItIs,
};

/** Returns the step that writes them, for when all names are known. */
export function recordNotes(tree: Tree, names: Pseudonyms): () => void {
  const steps = ['mdevctl', ...Object.keys(BY_DIRECTORY)].flatMap((directory) =>
    tree.list(`run/${directory}`).map((name) => {
      const path = `run/${directory}/${name}`;
      const bytes = tree.bytesOrError(path);
      const entry = bytes instanceof Error ? undefined : (BY_DIRECTORY[directory] ?? numbersOnly)(bytes, names);
      return () =>
        tree.copy(path, path, () => {
          if (!entry) throw bytes as Error;
          return entry();
        });
    }),
  );
  return () => steps.forEach((step) => step());
}
