/** Reads the fields of a GPU's file and of a host's, as tolerantly as people write them. */
import { Failure, failureWhile } from '../common/errors';
import { groupBy } from '../common/group';
import { describeJson, isJsonObject, type JsonObject } from '../common/json';
import { MOST_ENTRIES, MOST_FUNCTIONS } from '../common/limits';
import { parsePciAddress, parseTypeId, parseVfioId, type PciAddress, type TypeId, type VfioId } from '../common/names';
import {
  listMismatch,
  SETTINGS,
  settingsFrom,
  type SettingKey,
  type SettingValue,
  type SettingValues,
} from '../common/settings';
import { didYouMean, nearest } from '../common/suggest';
import { hasControlCharacter, quote } from '../common/text';
import { type Binding, BINDINGS, parseParams, type StoredInstance } from '../common/vgpu';

export interface Field<Value> {
  /** Ends the sentence "it must be". */
  readonly expected: string;
  /** Gives undefined for a value that will not do. */
  read(json: unknown): Value | undefined;
}

export function optional<Value>(json: JsonObject, key: string, field: Field<Value>): Value | undefined {
  if (json[key] === undefined || json[key] === null) return undefined;
  const value = field.read(json[key]);
  if (value === undefined) throw new Failure(`"${key}" must be ${field.expected}, not ${describeJson(json[key])}`);
  return value;
}

export function required<Value>(json: JsonObject, key: string, field: Field<Value>): Value {
  const value = optional(json, key, field);
  if (value === undefined) throw new Failure(`"${key}" is missing`);
  return value;
}

export function asObject(json: unknown): JsonObject {
  if (!isJsonObject(json)) throw new Failure(`expected a JSON object, not ${describeJson(json)}`);
  return json;
}

/** Reads each object of a list, and names its place in any fault. */
export function objectsIn<Value>(
  json: JsonObject,
  key: string,
  read: (item: JsonObject) => Value,
): Value[] | undefined {
  const items = optional(json, key, LIST);
  if (items && items.length > MOST_ENTRIES) {
    throw new Failure(`"${key}" has ${items.length} entries, which is over the limit of ${MOST_ENTRIES}`);
  }
  return items?.map((item, index) => {
    try {
      return read(asObject(item));
    } catch (error) {
      throw failureWhile(`${key}[${index}]`, error);
    }
  });
}

export function refuseRepeats(ids: readonly string[], key: string): void {
  for (const [id, { length }] of groupBy(ids, (each) => each)) {
    if (length > 1) throw new Failure(`${id} is given twice in "${key}"`);
  }
}

const textOf = (json: unknown): string | undefined => (typeof json === 'string' ? json : undefined);
/** A number may be in quotes. */
const wordOf = (json: unknown): string => (typeof json === 'number' ? String(json) : (textOf(json)?.trim() ?? ''));

function listOf<Value>(expected: string, item: Field<Value>): Field<Value[]> {
  const read = (json: unknown): Value[] | undefined => {
    const items = LIST.read(json)?.map((each) => item.read(each));
    return items?.every((each) => each !== undefined) ? items : undefined;
  };
  return { expected, read };
}

export const LIST: Field<unknown[]> = {
  expected: 'an array',
  read: (json) => (Array.isArray(json) ? json : undefined),
};

export const FLAG: Field<boolean> = {
  expected: 'true or false',
  read: (json) => (typeof json === 'boolean' ? json : undefined),
};

export const COUNT: Field<number> = {
  expected: `a whole number up to ${MOST_FUNCTIONS}`,
  read: (json) => (/^\d{1,5}$/.test(wordOf(json)) && Number(json) <= MOST_FUNCTIONS ? Number(json) : undefined),
};

export const LINE: Field<string> = {
  expected: 'one line of text',
  read: (json) => (hasControlCharacter(textOf(json) ?? '') ? undefined : textOf(json)?.replace(/\s+/g, ' ').trim()),
};

export const PARAMS: Field<string> = {
  expected: 'a string',
  read: (json) => (typeof json === 'string' ? parseParams(json) : undefined),
};

export const ADDRESS: Field<PciAddress> = { expected: 'a PCI address', read: (json) => parsePciAddress(wordOf(json)) };
export const ADDRESSES = listOf('an array of PCI addresses', ADDRESS);

export const VGPU_ID: Field<VfioId> = {
  expected: "a UUID or a function's address",
  read: (json) => parseVfioId(wordOf(json)),
};

export const MODEL: Field<string> = {
  expected: 'PCI ids such as "10de:26b9"',
  read: (json) => /^[0-9a-f]{4}:[0-9a-f]{4}$/.exec(wordOf(json).toLowerCase())?.[0],
};

export const BINDING: Field<Binding> = {
  expected: '"vfio-pci" or "host"',
  read: (json) => BINDINGS.find((binding) => binding === wordOf(json).toLowerCase()),
};

export const NUMBERED_TYPE: Field<TypeId> = {
  expected: 'an id such as "nvidia-1150"',
  read(json) {
    const [, vendor = 'nvidia', number] = /^(?:([a-z]+)-)?([1-9]\d{0,8})$/.exec(wordOf(json).toLowerCase()) ?? [];
    return number === undefined ? undefined : parseTypeId(`${vendor}-${number}`);
  },
};

export function settingField(key: SettingKey): Field<SettingValue> {
  const setting = SETTINGS[key];
  const read = (json: unknown): SettingValue | undefined => {
    if (!(setting.isPerFunction && Array.isArray(json))) return setting.parse(wordOf(json));
    const words = json.map(wordOf);
    return words.some((word) => word.includes(',')) ? undefined : setting.parse(words.join());
  };
  return { expected: setting.expected, read };
}

/** The settings among an object's keys. A list with a value for each function must agree with `functions`. */
export function settingsIn(json: JsonObject, functions: number | undefined): SettingValues {
  const settings = settingsFrom((key) => optional(json, key, settingField(key)));
  const mismatch = listMismatch(settings, functions, (key) => `"${key}"`);
  if (mismatch !== undefined) throw new Failure(mismatch);
  return settings;
}

/** For where a slip could do harm, so that no key may be passed over. */
export function refuseUnknownKeys(json: JsonObject, keys: readonly string[]): void {
  const unknown = Object.keys(json).find((key) => !keys.includes(key));
  if (unknown === undefined) return;
  const meant = nearest(unknown.trim(), keys);
  throw new Failure(`unknown key ${quote(unknown)}${didYouMean(meant)}`, `The keys there are ${keys.join(', ')}.`);
}

export const INSTANCE_KEYS = ['profile', 'start', 'vgpus'];

export function instanceFromJson(json: JsonObject): StoredInstance {
  return {
    profile: required(json, 'profile', LINE),
    start: required(json, 'start', COUNT),
    vgpus: required(json, 'vgpus', listOf("an array of vGPUs' ids", VGPU_ID)),
  };
}
