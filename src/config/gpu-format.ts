/** The format of a GPU's file, which holds what definitions of mediated devices cannot say. */
import { Failure, failureWhile } from '../common/errors';
import { groupBy } from '../common/group';
import { describeJson, isJsonObject, type JsonObject, refuse } from '../common/json';
import { MOST_VGPUS } from '../common/limits';
import { parsePciAddress, parseTypeId, type PciAddress, type TypeId } from '../common/names';
import { compareBytes, hasControlCharacter } from '../common/text';
import { parseParams, type Vgpu } from '../common/vgpu';
import { checkSpelling } from './unknown-keys';

/** A vGPU that is a PCI function. */
export interface StoredFunction extends Vgpu {
  readonly id: PciAddress;
  /** Keys that a person has added, such as the name of a VM. */
  readonly remarks?: JsonObject;
}

export interface GpuSettings {
  /** Tells this card from another that is later put in its slot. */
  readonly model: string;
  /** How many functions to enable. */
  readonly functions: number;
  readonly mixed: boolean;
  /** Where its mediated vGPUs are defined. While the functions are disabled, nothing else ties those to the GPU. */
  readonly parents: readonly PciAddress[];
  readonly vgpus: readonly StoredFunction[];
}

const FORMAT = 1;
export const GPU_KEYS = ['format', 'model', 'functions', 'mixed', 'parents', 'vgpus'];
const VGPU_KEYS = ['function', 'type', 'name', 'params'];

/** Gives undefined for a value that will not do. */
type Reader<Value> = (json: unknown) => Value | undefined;

function optional<Value>(json: JsonObject, key: string, expected: string, read: Reader<Value>): Value | undefined {
  if (json[key] === undefined || json[key] === null) return undefined;
  const value = read(json[key]);
  if (value === undefined) throw new Failure(`"${key}" must be ${expected}, not ${describeJson(json[key])}`);
  return value;
}

function required<Value>(json: JsonObject, key: string, expected: string, read: Reader<Value>): Value {
  const value = optional(json, key, expected, read);
  if (value === undefined) throw new Failure(`"${key}" is missing`);
  return value;
}

function objectWith(keys: readonly string[], json: unknown): JsonObject {
  if (!isJsonObject(json)) throw new Failure(`expected a JSON object, not ${describeJson(json)}`);
  checkSpelling(json, keys, refuse);
  return json;
}

const text: Reader<string> = (json) => (typeof json === 'string' ? json : undefined);
/** A number may be in quotes. */
const numeral = (json: unknown): string => (typeof json === 'number' ? String(json) : (text(json)?.trim() ?? ''));
const list: Reader<unknown[]> = (json) => (Array.isArray(json) ? json : undefined);
const address: Reader<PciAddress> = (json) => parsePciAddress(text(json)?.trim() ?? '');
const model: Reader<string> = (json) => /^[0-9a-f]{4}:[0-9a-f]{4}$/.exec(text(json)?.trim().toLowerCase() ?? '')?.[0];
const count: Reader<number> = (json) =>
  /^\d{1,5}$/.test(numeral(json)) && Number(json) <= MOST_VGPUS ? Number(json) : undefined;
const line: Reader<string> = (json) =>
  hasControlCharacter(text(json) ?? '') ? undefined : text(json)?.replace(/\s+/g, ' ').trim();

const type: Reader<TypeId> = (json) => {
  const [, vendor = 'nvidia', number] = /^(?:([a-z]+)-)?([1-9]\d{0,8})$/.exec(numeral(json).toLowerCase()) ?? [];
  return number === undefined ? undefined : parseTypeId(`${vendor}-${number}`);
};

function vgpuFromJson(item: unknown, index: number): StoredFunction {
  try {
    const json = objectWith(VGPU_KEYS, item);
    const id = required(json, 'function', 'a PCI address', address);
    const params = optional(json, 'params', 'a string', text);
    return {
      id,
      parent: id,
      type: optional(json, 'type', 'an id such as "nvidia-1150"', type),
      name: optional(json, 'name', 'one line of text', line) || undefined,
      params: params === undefined ? undefined : parseParams(params),
      remarks: Object.fromEntries(Object.entries(json).filter(([key]) => !VGPU_KEYS.includes(key))),
    };
  } catch (error) {
    throw failureWhile(`vgpus[${index}]`, error);
  }
}

export function gpuSettingsFromJson(given: unknown): GpuSettings {
  const json = objectWith(GPU_KEYS, given);
  optional(json, 'format', `${FORMAT} for this version of mdevctl`, (format) =>
    count(format) === FORMAT ? format : undefined,
  );
  const vgpus = required(json, 'vgpus', 'an array', list).map(vgpuFromJson);
  for (const [id, { length }] of groupBy(vgpus, (vgpu) => vgpu.id)) {
    if (length > 1) throw new Failure(`the function ${id} is given twice in "vgpus"`);
  }
  const addresses: Reader<PciAddress[]> = (items) => {
    const parsed = list(items)?.map(address);
    return parsed?.every((each) => each !== undefined) ? parsed : undefined;
  };
  return {
    model: required(json, 'model', 'PCI ids such as "10de:26b9"', model),
    functions: required(json, 'functions', `a whole number up to ${MOST_VGPUS}`, count),
    mixed:
      optional(json, 'mixed', 'true or false', (mixed) => (typeof mixed === 'boolean' ? mixed : undefined)) ?? false,
    parents: optional(json, 'parents', 'an array of PCI addresses', addresses) ?? [],
    vgpus,
  };
}

export function gpuSettingsToJson({ model, functions, mixed, parents, vgpus }: GpuSettings): object {
  const vgpuToJson = ({ id, type, name, params, remarks }: StoredFunction): object => ({
    function: id,
    type,
    name,
    params: params || undefined,
    ...remarks,
  });
  return {
    format: FORMAT,
    model,
    functions,
    mixed,
    parents: parents.length > 0 ? parents.toSorted() : undefined,
    vgpus: vgpus.toSorted((a, b) => compareBytes(a.id, b.id)).map(vgpuToJson),
  };
}

export function sameGpuSettings(a: GpuSettings, b: GpuSettings): boolean {
  return JSON.stringify(gpuSettingsToJson(a)) === JSON.stringify(gpuSettingsToJson(b));
}
