import { dirname, join } from 'node:path';
import { type Definition, type Device, deviceKey } from '../common/device';
import { type DefinitionJson, definitionToJson } from '../common/device-json';
import { Failure } from '../common/errors';
import { groupBy } from '../common/group';
import type { Log } from '../common/log';
import { isParentName, type ParentName, parseUuid, type Uuid } from '../common/names';
import { compareBytes } from '../common/text';
import { namesIn, namesInDirectoryOrder } from '../system/files';
import { createFile, createFiles, removeFile, replaceFile, type Revert } from './changes';
import { formatDefinition } from './format';
import { plainDefinition } from './plain';
import { peekStoredFile } from './read';
import { type Entry, inspectFile, isReadable, type ReadableFile, type StoredFile } from './stored-file';

export interface Filter {
  readonly uuid?: Uuid | undefined;
  readonly parent?: ParentName | undefined;
  /** Gives a parent's files in the order in which upstream starts them. */
  readonly inDirectoryOrder?: true;
}

export interface Scan {
  entries: Entry[];
  /** Paths beside the definitions whose names are not UUIDs. */
  readonly strays: string[];
  readonly unlistable: { readonly path: string; readonly fault: Failure }[];
}

/** The definitions under etc/mdevctl.d. */
export class DefinitionStore {
  readonly directory: string;

  constructor(
    root: string,
    private readonly log: Log,
    private readonly labelsFiles: () => boolean,
  ) {
    this.directory = join(root, 'etc/mdevctl.d');
  }

  /** Finds files by name. It opens none of them, and logs nothing. */
  scan(filter: Filter = {}): Scan {
    const scan: Scan = { entries: [], strays: [], unlistable: [] };
    const parents = filter.parent ? [filter.parent] : namesIn(this.directory).filter(isParentName).sort(compareBytes);
    for (const parent of parents) {
      try {
        this.scanParent(parent, filter, scan);
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        scan.unlistable.push({ path: `${this.directory}/${parent}`, fault: error });
      }
    }
    return scan;
  }

  /** The same, with a warning of each thing that is passed over. */
  entries(filter: Filter): Entry[] {
    const { entries, strays, unlistable } = this.scan(filter);
    for (const path of strays) this.log.warn(`passing over ${path}, whose name is not a UUID`);
    for (const { fault } of unlistable) this.log.warn(fault.message);
    return entries;
  }

  /** Reads one file, warning of faults that leave it usable. Undefined if it has gone. */
  read(entry: Entry): StoredFile | undefined {
    const file = inspectFile(entry);
    if (file && isReadable(file)) for (const complaint of file.complaints) this.log.warn(`${file.path}: ${complaint}`);
    return file;
  }

  /** For a command that carries on without a file that it cannot read, so that one bad file hides no others. */
  readOrWarn(entry: Entry): ReadableFile | undefined {
    const file = this.read(entry);
    if (!file || isReadable(file)) return file;
    this.log.warn(file.fault.message);
    return undefined;
  }

  /** The same for a listing, which needs only the definition's JSON. */
  jsonOrWarn(entry: Entry): DefinitionJson | undefined {
    const plain = entry.shadowed.length === 0 ? plainDefinition(peekStoredFile(entry.path)) : undefined;
    if (plain) return plain;
    const file = this.readOrWarn(entry);
    return file && definitionToJson(file.definition);
  }

  /** Reads the matching files, and no others. */
  find(filter: Filter = {}): StoredFile[] {
    return this.entries(filter).flatMap((entry) => this.read(entry) ?? []);
  }

  create(device: Device): Revert {
    return createFile(`${this.directory}/${deviceKey(device)}`, formatDefinition(device.definition), this.staging());
  }

  createAll(devices: readonly Device[]): Promise<Revert> {
    return createFiles(
      devices.map((device) => ({
        path: `${this.directory}/${deviceKey(device)}`,
        bytes: formatDefinition(device.definition),
      })),
    );
  }

  replace(file: StoredFile, definition: Definition): Revert {
    return replaceFile(file.path, file.bytes, formatDefinition(definition, file.textWithUnknownKeys), this.staging());
  }

  remove(entry: Entry): Revert {
    // The file that counts goes last, so that a crash cannot bring a shadowed one into effect.
    const reverts = [...entry.shadowed, entry.path].map(removeFile);
    return () => reverts.toReversed().forEach((revert) => revert());
  }

  /**
   * libvirt lists again for each file that appears under our directory, so a temporary one is made just outside it.
   * SELinux would give that the wrong label.
   */
  private staging(): string | undefined {
    return this.labelsFiles() ? undefined : dirname(this.directory);
  }

  private scanParent(parent: ParentName, { uuid: wanted, inDirectoryOrder }: Filter, scan: Scan): void {
    const directory = `${this.directory}/${parent}`;
    const names = (inDirectoryOrder ? namesInDirectoryOrder : namesIn)(directory);
    const entries: Entry[] = [];
    let mayHaveRivals = false;
    for (const name of wanted === undefined ? names : namesThatMaySpell(names, wanted)) {
      const uuid = parseUuid(name);
      const path = `${directory}/${name}`;
      if (uuid === undefined) {
        if (wanted === undefined && !name.startsWith('.')) scan.strays.push(path);
      } else if (wanted === undefined || uuid === wanted) {
        entries.push({ uuid, parent, path, shadowed: NONE });
        mayHaveRivals ||= uuid !== name;
      }
    }
    scan.entries = scan.entries.concat(
      mayHaveRivals
        ? [...groupBy(entries, ({ uuid }) => uuid).values()].map((rivals) => rivals.reduce(preferCanonical))
        : entries,
    );
  }
}

const NONE: readonly string[] = [];

/** Every spelling of a UUID has its last twelve digits in a row. */
function namesThatMaySpell(names: readonly string[], uuid: Uuid): string[] {
  const tail = uuid.slice(-12);
  return names.filter((name) => name.toLowerCase().includes(tail));
}

/** Of two names for one UUID, the canonical one counts, or else the first by bytes. */
function preferCanonical(known: Entry, found: Entry): Entry {
  const isCanonical = ({ path, uuid }: Entry): boolean => path.endsWith(`/${uuid}`);
  const foundWins = isCanonical(found) || (!isCanonical(known) && found.path < known.path);
  const [winner, loser] = foundWins ? [found, known] : [known, found];
  return { ...winner, shadowed: [...known.shadowed, loser.path] };
}
