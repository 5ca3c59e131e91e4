/** One stored file, and what reading it gave. */
import type { Device, DeviceId } from '../common/device';
import { Failure, failureWhile, isAccessDenied } from '../common/errors';
import { parseJson } from '../common/json';
import { shellWord } from '../common/text';
import { decodeText } from './decode';
import { definitionFromJson, unknownKeys } from './format';
import { readStoredFileIfAny } from './read';

/** A file that is known by its name alone. */
export interface Entry extends DeviceId {
  readonly path: string;
  /** Other files under the parent whose names spell the same UUID. They are not read. */
  readonly shadowed: readonly string[];
}

interface Contents extends Entry {
  /** Absent if not even the bytes could be read. */
  readonly bytes: Buffer | undefined;
  /** The text, if it has keys of other tools that a rewrite must keep. */
  readonly textWithUnknownKeys: string | undefined;
}

export interface ReadableFile extends Contents, Device {
  /** Faults that did not keep it from being read. */
  readonly complaints: readonly string[];
  readonly fault?: undefined;
}

export interface UnreadableFile extends Contents {
  readonly fault: Failure;
  readonly accessDenied: boolean;
}

export type StoredFile = ReadableFile | UnreadableFile;

export function removalCommand({ uuid, parent }: DeviceId): string {
  return `mdevctl undefine --force -u ${uuid} -p ${shellWord(parent)}`;
}

/** Undefined if the file has gone since it was listed. */
export function inspectFile(entry: Entry): StoredFile | undefined {
  const { uuid, parent, path, shadowed } = entry;
  let bytes: Buffer | undefined;
  let textWithUnknownKeys: string | undefined;
  try {
    const complaints = shadowed.map((other) => `${other} names the same device, and is passed over`);
    const complain = (fault: string): void => void complaints.push(fault);
    bytes = readStoredFileIfAny(path);
    if (!bytes) return undefined;
    const text = decodeText(bytes);
    const json = parseJson(text, complain);
    if (unknownKeys(json).length > 0) textWithUnknownKeys = text;
    const definition = definitionFromJson(json, complain);
    return { uuid, parent, path, shadowed, bytes, textWithUnknownKeys, definition, complaints };
  } catch (error) {
    const { reason, advice = 'Correct the file.' } = failureWhile(`cannot read the definition ${path}`, error);
    const accessDenied = isAccessDenied(error);
    const ways = `\n\`mdevctl modify --jsonfile\` replaces it, and \`${removalCommand(entry)}\` removes it.`;
    const fault = new Failure(reason, accessDenied ? advice : advice + ways);
    return { ...entry, bytes, textWithUnknownKeys, fault, accessDenied };
  }
}

export function isReadable(file: StoredFile): file is ReadableFile {
  return file.fault === undefined;
}

/** For a command that is aimed at this file and needs its definition. */
export function requireReadable(file: StoredFile): ReadableFile {
  if (isReadable(file)) return file;
  throw file.fault;
}
