/** Files named on the command line. Unlike stored files, they are refused for any fault. */
import { type Definition, describeDevice, type Device, deviceKey } from '../common/device';
import { Failure, failureWhile } from '../common/errors';
import { describeJson, isJsonObject, parseKeepingNumbers, refuse } from '../common/json';
import { DEFINITION_BYTES, MANIFEST_BYTES } from '../common/limits';
import type { Log } from '../common/log';
import { type ParentName, parseParentName, parseUuid } from '../common/names';
import { quote } from '../common/text';
import { wouldBeRounded } from '../common/written-number';
import { decodeText } from './decode';
import { objectsIn, refuseUnknownKeys } from './fields';
import { definitionFromJson, formatDefinition, unknownKeys } from './format';
import { type GpuRule, HOST_KEYS, ruleFromJson } from './host-file';
import type { Input } from './read';
import { plainJson } from './relaxed';

const DEFINITION_SHAPE =
  'A definition looks like {"mdev_type": "TYPE", "start": "auto", "attrs": [{"NAME": "VALUE"}]}.';
const MANIFEST_SHAPE =
  'The file must have the shape of `mdevctl export`, {"gpus": [...], "definitions": [...]}, or of `mdevctl list --defined --dumpjson`.';

function load<Result>(input: Input, limit: number, shape: string, convert: (json: unknown) => Result): Result {
  try {
    // No field takes a number that would be rounded, and its refusal must show it as it was written.
    return convert(parseKeepingNumbers(plainJson(decodeText(input.read(limit))), wouldBeRounded));
  } catch (error) {
    throw failureWhile(`cannot use ${input.label}`, error, shape);
  }
}

function strictDefinition(json: unknown, log: Log): Definition {
  const tidied = isJsonObject(json) && typeof json.start === 'string' ? { ...json, start: json.start.trim() } : json;
  const definition = definitionFromJson(tidied, refuse);
  // Indentation makes a definition grow, and what is too large to store must be refused before any script runs.
  formatDefinition(definition);
  for (const key of unknownKeys(json)) log.warn(`ignoring the unknown key ${quote(key)} in the given definition`);
  return definition;
}

/** Reads the argument of `--jsonfile`. */
export function loadDefinition(input: Input, log: Log): Definition {
  return load(input, DEFINITION_BYTES, DEFINITION_SHAPE, (json) => strictDefinition(json, log));
}

/** The members of all the objects in an array: the form that a listing has at both of its levels. */
function membersOf(json: unknown, what: string): [string, unknown][] {
  if (!Array.isArray(json)) throw new Failure(`${what} must be an array, not ${describeJson(json)}`);
  return json.flatMap((item: unknown) => {
    if (!isJsonObject(item)) throw new Failure(`${what} must hold objects, not ${describeJson(item)}`);
    return Object.entries(item);
  });
}

function deviceFromJson(parent: ParentName, key: string, json: unknown, log: Log): Device {
  const uuid = parseUuid(key);
  if (uuid === undefined) throw new Failure(`${quote(key)} under ${parent} is not a UUID`);
  try {
    return { uuid, parent, definition: strictDefinition(json, log) };
  } catch (error) {
    throw failureWhile(describeDevice({ uuid, parent }), error, DEFINITION_SHAPE);
  }
}

function devicesFromJson(json: unknown, what: string, log: Log): Device[] {
  const devices = new Map<string, Device>();
  for (const [name, entries] of membersOf(json, what)) {
    const parent = parseParentName(name);
    for (const [key, entry] of membersOf(entries, `the value of ${quote(parent)}`)) {
      const device = deviceFromJson(parent, key, entry, log);
      if (devices.has(deviceKey(device))) {
        throw new Failure(`${device.uuid} is given twice under ${parent}`, 'Keep one of the two.');
      }
      devices.set(deviceKey(device), device);
    }
  }
  return [...devices.values()];
}

/** A part that is left out is undefined. */
export interface HostFile {
  readonly gpus?: readonly GpuRule[] | undefined;
  readonly definitions?: readonly Device[] | undefined;
  /** It is a listing of definitions, and knows nothing of GPUs. */
  readonly isBareArray?: true;
}

/** Reads the argument of `apply`. */
export function loadHostFile(input: Input, log: Log): HostFile {
  return load(input, MANIFEST_BYTES, MANIFEST_SHAPE, (json) => {
    if (Array.isArray(json)) return { definitions: devicesFromJson(json, 'the top level', log), isBareArray: true };
    if (!isJsonObject(json)) {
      throw new Failure(`the top level must be an object or an array, not ${describeJson(json)}`);
    }
    refuseUnknownKeys(json, HOST_KEYS);
    const definitions = json.definitions ?? undefined;
    return {
      gpus: objectsIn(json, 'gpus', ruleFromJson),
      definitions: definitions === undefined ? undefined : devicesFromJson(definitions, '"definitions"', log),
    };
  });
}
