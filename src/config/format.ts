/** The format of a definition file, which upstream, s390-tools and Ansible roles read and write too. */
import stableStringify from 'fast-json-stable-stringify';
import type { Definition, StartMode } from '../common/device';
import { attributesFromJson, definitionToJson } from '../common/device-json';
import { Failure, failureWhile } from '../common/errors';
import { type Complain, describeJson, isJsonObject, type JsonObject } from '../common/json';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { parseTypeId, type TypeId } from '../common/names';
import { checkSpelling, formatKeepingUnknown } from './unknown-keys';

const KNOWN_KEYS = ['mdev_type', 'start', 'attrs'];

export function unknownKeys(json: unknown): string[] {
  return isJsonObject(json) ? Object.keys(json).filter((key) => !KNOWN_KEYS.includes(key)) : [];
}

function required(json: JsonObject, key: string): unknown {
  if (json[key] === undefined || json[key] === null) throw new Failure(`"${key}" is missing`);
  return json[key];
}

function typeFromJson(json: unknown): TypeId {
  if (typeof json !== 'string') throw new Failure(`"mdev_type" must be a string, not ${describeJson(json)}`);
  try {
    return parseTypeId(json);
  } catch (error) {
    throw failureWhile('"mdev_type"', error);
  }
}

function startFromJson(json: unknown, complain: Complain): StartMode {
  const mode = typeof json === 'string' ? json.toLowerCase() : undefined;
  if (mode === 'auto' || mode === 'manual') return mode;
  complain(`"start" must be "auto" or "manual", not ${describeJson(json)}`);
  return 'manual';
}

export function definitionFromJson(json: unknown, complain: Complain): Definition {
  if (!isJsonObject(json)) throw new Failure(`a definition must be a JSON object, not ${describeJson(json)}`);
  checkSpelling(json, KNOWN_KEYS, complain);
  return {
    type: typeFromJson(required(json, 'mdev_type')),
    start: startFromJson(required(json, 'start'), complain),
    attrs: attributesFromJson(json.attrs ?? []),
  };
}

export function sameDefinition(a: Definition, b: Definition): boolean {
  return stableStringify(a) === stableStringify(b);
}

/** The content of a definition's file. `previous`, the text of a JSON object, gives it keys that others added. */
export function formatDefinition(definition: Definition, previous?: string): Buffer {
  const bytes = formatKeepingUnknown(definitionToJson(definition), KNOWN_KEYS, previous);
  if (bytes.length > DEFINITION_BYTES) {
    throw new Failure(`the definition would be larger than ${sizeLimit(DEFINITION_BYTES)}`, 'Use fewer attributes.');
  }
  return bytes;
}
