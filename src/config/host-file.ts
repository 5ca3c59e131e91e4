/** The format of a host's file, which `export` prints and `apply` reads. schema/host.schema.json describes it to editors. */
import { Failure } from '../common/errors';
import { describeJson, isJsonObject, type JsonObject } from '../common/json';
import { MOST_ENTRIES } from '../common/limits';
import { isUuid, parsePciAddress, type PciAddress, type VfioId } from '../common/names';
import { SETTING_KEYS, type SettingValues } from '../common/settings';
import { quote } from '../common/text';
import type { Binding, StoredInstance, TypeCount } from '../common/vgpu';
import * as field from './fields';

export interface ListedVgpu {
  readonly id: VfioId;
  /** For a mediated device under a function. */
  readonly parent: PciAddress | undefined;
  readonly type: string;
  /** Of the type. It counts where the driver lacks that id. */
  readonly name: string | undefined;
  readonly params: string | undefined;
}

/** An entry of "gpus". */
export interface GpuRule {
  /** As it was written. At most one of the next two is set, and otherwise it is words of a model's name. */
  readonly match: string;
  readonly address: PciAddress | undefined;
  readonly ids: string | undefined;
  /** The PCI ids that the GPU must have. */
  readonly model: string | undefined;
  readonly counts: readonly TypeCount[];
  readonly vgpus: readonly ListedVgpu[];
  readonly instances: readonly StoredInstance[] | undefined;
  readonly functions: number | undefined;
  readonly bind: Binding | undefined;
  readonly mixed: boolean | undefined;
  readonly mig: boolean | undefined;
  readonly params: string | undefined;
  readonly settings: SettingValues;
}

export const HOST_KEYS = ['$schema', 'gpus', 'definitions'];
const RULE_KEYS = [
  'match',
  'model',
  'counts',
  'vgpus',
  'instances',
  'functions',
  'bind',
  'mixed',
  'mig',
  'params',
  ...SETTING_KEYS,
];
const VGPU_KEYS = ['id', 'parent', 'type', 'name', 'params'];

const WORDS: field.Field<string> = { expected: 'one line of text', read: (json) => field.LINE.read(json) || undefined };
const TYPE: field.Field<string> = {
  expected: "a type's id or name",
  read: (json) => WORDS.read(Number.isInteger(json) ? String(json) : json),
};
const FUNCTIONS: field.Field<number> = {
  expected: 'a whole number from 1',
  read: (json) => field.COUNT.read(json) || undefined,
};

const COUNTS: field.Field<TypeCount[]> = {
  expected: 'an object such as {"4Q": 8}',
  read(json) {
    const entries = isJsonObject(json) ? Object.entries(json) : undefined;
    if (entries && entries.length > MOST_ENTRIES) {
      throw new Failure(`"counts" is over the limit of ${MOST_ENTRIES} types`);
    }
    return entries?.map(([key, value]) => {
      const [text, count] = [
        WORDS.read(key),
        field.LINE.read(value)?.toLowerCase() === 'max' ? 'max' : field.COUNT.read(value),
      ] as const;
      if (text === undefined) throw new Failure(`${quote(key)} in "counts" cannot be a type`);
      if (count === undefined) {
        throw new Failure(`the count of ${quote(key)} must be a whole number or "max", not ${describeJson(value)}`);
      }
      return { text, count };
    });
  },
};

function vgpuFromJson(json: JsonObject): ListedVgpu {
  field.refuseUnknownKeys(json, VGPU_KEYS);
  const name = field.optional(json, 'name', field.LINE) || undefined;
  const [id, parent] = [field.required(json, 'id', field.VGPU_ID), field.optional(json, 'parent', field.ADDRESS)];
  if (!isUuid(id) && (parent ?? id) !== id) throw new Failure(`${id} is a function, and so is its own "parent"`);
  return {
    id,
    parent,
    name,
    type: field.required(json, 'type', TYPE),
    params: field.optional(json, 'params', field.PARAMS),
  };
}

function instanceFromJson(json: JsonObject): StoredInstance {
  field.refuseUnknownKeys(json, field.INSTANCE_KEYS);
  return field.instanceFromJson(json);
}

export function ruleFromJson(json: JsonObject): GpuRule {
  field.refuseUnknownKeys(json, RULE_KEYS);
  const match = field.required(json, 'match', WORDS);
  const functions = field.optional(json, 'functions', FUNCTIONS);
  const rule = {
    match,
    address: parsePciAddress(match),
    ids: field.MODEL.read(match),
    model: field.optional(json, 'model', field.MODEL),
    counts: field.optional(json, 'counts', COUNTS) ?? [],
    vgpus: field.objectsIn(json, 'vgpus', vgpuFromJson) ?? [],
    instances: field.objectsIn(json, 'instances', instanceFromJson),
    functions,
    bind: field.optional(json, 'bind', field.BINDING),
    mixed: field.optional(json, 'mixed', field.FLAG),
    mig: field.optional(json, 'mig', field.FLAG),
    params: field.optional(json, 'params', field.PARAMS),
    settings: field.settingsIn(json, functions),
  };
  const { address, ids, counts, vgpus, mixed, mig, params } = rule;
  // Taken for a model's name, a mistyped address would be passed over in silence.
  if (!address && !ids && (match.includes(':') || !/[a-z0-9]/i.test(match))) {
    throw new Failure(
      `"match" must be an address such as "0000:41:00.0", PCI ids such as "10de:26b9", or a model's name, not ${quote(match)}`,
    );
  }
  field.refuseRepeats(
    vgpus.map(({ id }) => id),
    'vgpus',
  );
  if (counts.length > 0 && vgpus.length > 0) throw new Failure('"counts" and "vgpus" cannot both be given');
  if (!address && vgpus.length > 0) {
    throw new Failure('"vgpus" have ids, which belong to one GPU, so "match" must be its address');
  }
  if (mixed && mig) throw new Failure('"mixed" and "mig" cannot both be true');
  if (params !== undefined && counts.length + vgpus.length === 0) {
    throw new Failure('"params" needs "counts" or "vgpus"');
  }
  return rule;
}
