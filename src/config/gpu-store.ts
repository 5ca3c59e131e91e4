import { join } from 'node:path';
import { Failure, failureWhile, isAccessDenied } from '../common/errors';
import { parseJson } from '../common/json';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { isPciAddress, type PciAddress } from '../common/names';
import { namesIn } from '../system/files';
import { createFile, removeFile, replaceFile, type Revert } from './changes';
import { decodeText } from './decode';
import { asObject } from './fields';
import { type GpuSettings, gpuSettingsFromJson, gpuSettingsToJson, knownKeys, SETTINGS_KEY } from './gpu-format';
import { readStoredFileIfAny } from './read';
import { plainJson } from './relaxed';
import { formatKeepingUnknown } from './unknown-keys';

interface GpuEntry {
  readonly address: PciAddress;
  readonly path: string;
}

export interface ReadableGpuFile extends GpuEntry {
  readonly settings: GpuSettings;
  readonly bytes: Buffer;
  readonly textWithUnknownKeys: string | undefined;
  /** The keys that are ours in this file's format. */
  readonly keys: readonly string[];
  /** Faults that did not keep it from being read. */
  readonly complaints: readonly string[];
  readonly fault?: undefined;
}

export interface UnreadableGpuFile extends GpuEntry {
  readonly settings?: undefined;
  readonly fault: Failure;
}

export type GpuFile = ReadableGpuFile | UnreadableGpuFile;

const SUFFIX = '.json';

function parseGpuFile(bytes: Buffer): Omit<ReadableGpuFile, keyof GpuEntry> {
  const text = plainJson(decodeText(bytes));
  const json = asObject(parseJson(text));
  const complaints = new Set<string>();
  const settings = gpuSettingsFromJson(json, (complaint) => complaints.add(complaint));
  const keys = knownKeys(json);
  const hasUnknownKeys = Object.keys(json).some((key) => !keys.includes(key));
  return { settings, bytes, keys, complaints: [...complaints], textWithUnknownKeys: hasUnknownKeys ? text : undefined };
}

/** The files under etc/mdevctl/gpus.d. libvirt would take anything under etc/mdevctl.d for a mediated device. */
export class GpuStore {
  readonly directory: string;

  constructor(root: string) {
    this.directory = join(root, 'etc/mdevctl/gpus.d');
  }

  /** Sorted. */
  addresses(): PciAddress[] {
    return namesIn(this.directory)
      .flatMap((name) => addressIn(name) ?? [])
      .sort();
  }

  /** udev looks for a GPU's file by the kernel's name for it, so one that is named otherwise counts for nothing. */
  strays(): string[] {
    const names = namesIn(this.directory).filter((name) => !name.startsWith('.') && addressIn(name) === undefined);
    return names.sort().map((name) => `${this.directory}/${name}`);
  }

  /** Undefined if the GPU has no file. */
  read(address: PciAddress): GpuFile | undefined {
    const path = this.pathOf(address);
    try {
      const bytes = readStoredFileIfAny(path);
      return bytes && { address, path, ...parseGpuFile(bytes) };
    } catch (error) {
      const advice = `Correct the file, or remove it and run \`mdevctl gpu set -p ${address}\` with the types that it should have.`;
      const { reason } = failureWhile(`cannot read ${path}`, error);
      return {
        address,
        path,
        fault: isAccessDenied(error) ? failureWhile(`cannot read ${path}`, error) : new Failure(reason, advice),
      };
    }
  }

  /** `file` is what the caller read, if there was any. */
  write(address: PciAddress, file: ReadableGpuFile | undefined, settings: GpuSettings): Revert {
    const json = gpuSettingsToJson(settings);
    const theirs = file?.keys.includes(SETTINGS_KEY) ? undefined : file?.textWithUnknownKeys;
    if (json[SETTINGS_KEY] !== undefined && theirs !== undefined && SETTINGS_KEY in asObject(parseJson(theirs))) {
      throw new Failure(
        `someone has added a key "${SETTINGS_KEY}" to ${file?.path}, which would be lost`,
        'Rename or remove that key.',
      );
    }
    const bytes = formatKeepingUnknown(json, [...(file?.keys ?? []), ...knownKeys(json)], file?.textWithUnknownKeys);
    try {
      if (bytes.length > DEFINITION_BYTES) throw new Failure(`it is larger than ${sizeLimit(DEFINITION_BYTES)}`);
      parseGpuFile(bytes);
    } catch (error) {
      throw failureWhile(`cannot store ${address}, as the file could not be read back`, error);
    }
    return file ? replaceFile(file.path, file.bytes, bytes) : createFile(this.pathOf(address), bytes);
  }

  remove({ path }: GpuFile): Revert {
    return removeFile(path);
  }

  private pathOf(address: PciAddress): string {
    return `${this.directory}/${address}${SUFFIX}`;
  }
}

function addressIn(name: string): PciAddress | undefined {
  const stem = name.slice(0, -SUFFIX.length);
  return name.endsWith(SUFFIX) && isPciAddress(stem) ? stem : undefined;
}
