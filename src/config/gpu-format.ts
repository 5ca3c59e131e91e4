/** The format of a GPU's file, which holds what definitions of mediated devices cannot say. */
import { Failure, failureWhile } from '../common/errors';
import { type Complain, isJsonObject, type JsonObject, refuse } from '../common/json';
import type { PciAddress } from '../common/names';
import { hasSettings, SETTING_KEYS, settingsToJson, type SettingValues } from '../common/settings';
import { compareBytes, quote } from '../common/text';
import type { Binding, StoredInstance, Vgpu } from '../common/vgpu';
import * as field from './fields';
import { checkSpelling, nearMisses } from './unknown-keys';

/** A vGPU that is a PCI function. */
export interface StoredFunction extends Vgpu {
  readonly id: PciAddress;
  /** Keys that a person has added, such as the name of a VM. */
  readonly remarks?: JsonObject | undefined;
}

export interface GpuSettings {
  /** Tells this card from another that is later put in its slot. */
  readonly model: string;
  /** How many functions to enable. */
  readonly functions: number;
  readonly mixed: boolean;
  /** Undefined where the file does not say, as none that release 1.5 stored does. */
  readonly mig: boolean | undefined;
  readonly bind: Binding | undefined;
  /** What the file has under "settings": the scheduler, the functions' memory and the like. */
  readonly tuning?: SettingValues | undefined;
  readonly instances: readonly StoredInstance[];
  /** Where its mediated vGPUs are defined. While the functions are disabled, nothing else ties those to the GPU. */
  readonly parents: readonly PciAddress[];
  readonly vgpus: readonly StoredFunction[];
}

const FORMAT_1_KEYS = ['format', 'model', 'functions', 'mixed', 'parents', 'vgpus'];
const FORMAT_2_KEYS = ['mig', 'bind', 'instances'];
export const SETTINGS_KEY = 'settings';
const VGPU_KEYS = ['function', 'type', 'name', 'params'];

const FORMAT: field.Field<number> = {
  expected: '1, 2 or 3 for this version of mdevctl',
  read: (json) => [1, 2, 3].find((format) => format === field.COUNT.read(json)),
};

/** People may add any key, so in an older format the newer keys are theirs, but for `"mig": false`, which asks nothing new. */
export function knownKeys(json: JsonObject): string[] {
  const format = field.optional(json, 'format', FORMAT);
  if (format === 3) return [...FORMAT_1_KEYS, ...FORMAT_2_KEYS, SETTINGS_KEY];
  if (format !== 1) return [...FORMAT_1_KEYS, ...FORMAT_2_KEYS];
  return json.mig === false ? [...FORMAT_1_KEYS, 'mig'] : FORMAT_1_KEYS;
}

function checkKeys(json: JsonObject, keys: readonly string[], complain: Complain): void {
  checkSpelling(json, keys, refuse);
  for (const [key, meant] of nearMisses(json, keys)) {
    complain(`the key ${quote(key)} is ignored; did you mean "${meant}"?`);
  }
}

function vgpuFromJson(json: JsonObject, complain: Complain): StoredFunction {
  checkKeys(json, VGPU_KEYS, complain);
  const id = field.required(json, 'function', field.ADDRESS);
  const others = Object.keys(json).filter((key) => !VGPU_KEYS.includes(key));
  return {
    id,
    parent: id,
    type: field.optional(json, 'type', field.NUMBERED_TYPE),
    name: field.optional(json, 'name', field.LINE) || undefined,
    params: field.optional(json, 'params', field.PARAMS),
    remarks: others.length > 0 ? Object.fromEntries(others.map((key) => [key, json[key]])) : undefined,
  };
}

/** A setting that this version does not know is refused, since to pass over it would bring the GPU up wrongly. */
function tuningFromJson(json: JsonObject, functions: number, complain: Complain): SettingValues | undefined {
  for (const key of SETTING_KEYS.filter((each) => field.settingField(each).read(json[each]) !== undefined)) {
    complain(`the key "${key}" is ignored, as it belongs under "${SETTINGS_KEY}", with "format": 3`);
  }
  if ((json[SETTINGS_KEY] ?? null) === null) return undefined;
  if (!knownKeys(json).includes(SETTINGS_KEY)) {
    const isMeant =
      isJsonObject(json[SETTINGS_KEY]) &&
      Object.keys(json[SETTINGS_KEY]).some((key) => SETTING_KEYS.some((each) => each === key));
    return isMeant ? void complain(`the key "${SETTINGS_KEY}" is ignored, as it needs "format": 3`) : undefined;
  }
  try {
    const settings = field.asObject(json[SETTINGS_KEY]);
    field.refuseUnknownKeys(settings, SETTING_KEYS);
    return field.settingsIn(settings, functions);
  } catch (error) {
    throw failureWhile(SETTINGS_KEY, error);
  }
}

/** `complain` hears of keys that were probably meant to count, and do not. */
export function gpuSettingsFromJson(json: JsonObject, complain: Complain): GpuSettings {
  const keys = knownKeys(json);
  const ignored = FORMAT_2_KEYS.filter((key) => key in json && !keys.includes(key));
  for (const key of ignored) complain(`the key "${key}" is ignored, as it needs "format": 2`);
  checkKeys(json, keys, complain);
  const newer = Object.fromEntries(Object.entries(json).filter(([key]) => !ignored.includes(key)));
  field.required(json, 'vgpus', field.LIST);
  const vgpus = field.objectsIn(json, 'vgpus', (item) => vgpuFromJson(item, complain)) ?? [];
  field.refuseRepeats(
    vgpus.map(({ id }) => id),
    'vgpus',
  );
  const model = field.required(json, 'model', field.MODEL);
  const functions = field.required(json, 'functions', field.COUNT);
  const settings = {
    model,
    functions,
    mixed: field.optional(json, 'mixed', field.FLAG) ?? false,
    mig: field.optional(newer, 'mig', field.FLAG),
    bind: field.optional(newer, 'bind', field.BINDING),
    tuning: tuningFromJson(json, functions, complain),
    instances: field.objectsIn(newer, 'instances', field.instanceFromJson) ?? [],
    parents: field.optional(json, 'parents', field.ADDRESSES) ?? [],
    vgpus,
  };
  if (settings.mixed && settings.mig) throw new Failure('"mixed" and "mig" cannot both be true');
  return settings;
}

export function instancesToJson(instances: readonly StoredInstance[]): object[] | undefined {
  const sorted = instances.toSorted((a, b) => a.start - b.start);
  return sorted.length > 0
    ? sorted.map(({ profile, start, vgpus }) => ({ profile, start, vgpus: vgpus.toSorted() }))
    : undefined;
}

/** A file has the lowest format that can say it, so that an older release can go on reading the other files. */
export function gpuSettingsToJson({
  model,
  functions,
  mixed,
  mig,
  bind,
  tuning = {},
  instances,
  parents,
  vgpus,
}: GpuSettings): JsonObject {
  const vgpuToJson = ({ id, type, name, params, remarks }: StoredFunction): object => ({
    function: id,
    type,
    name,
    params: params || undefined,
    ...remarks,
  });
  return {
    format: hasSettings(tuning) ? 3 : mig || bind !== undefined ? 2 : 1,
    model,
    functions,
    mixed,
    mig,
    bind,
    [SETTINGS_KEY]: hasSettings(tuning) ? settingsToJson(tuning) : undefined,
    instances: mig ? instancesToJson(instances) : undefined,
    parents: parents.length > 0 ? parents.toSorted() : undefined,
    vgpus: vgpus.toSorted((a, b) => compareBytes(a.id, b.id)).map(vgpuToJson),
  };
}

/** No file is rewritten only to say that MIG is off. */
export function sameGpuSettings(a: GpuSettings, b: GpuSettings): boolean {
  const textOf = (settings: GpuSettings): string =>
    JSON.stringify(gpuSettingsToJson({ ...settings, mig: settings.mig ?? false }));
  return textOf(a) === textOf(b);
}
