/** The format of a definition file, which upstream, s390-tools and Ansible roles read and write too. */
import stableStringify from 'fast-json-stable-stringify';
import type { Node } from 'jsonc-parser';
import type { Definition, StartMode } from '../common/device';
import { attributesFromJson, definitionToJson } from '../common/device-json';
import { Failure, failureWhile } from '../common/errors';
import { type Complain, describeJson, isJsonObject, type JsonObject } from '../common/json';
import { jsonSyntax } from '../common/json-syntax';
import { DEFINITION_BYTES, sizeLimit } from '../common/limits';
import { parseTypeId, type TypeId } from '../common/names';
import { quote } from '../common/text';

const KNOWN_KEYS = ['mdev_type', 'start', 'attrs'];
const INDENT = '  ';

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
  for (const key of unknownKeys(json)) {
    const meant = key.trim().toLowerCase();
    if (KNOWN_KEYS.includes(meant)) complain(`the key ${quote(key)} must be spelled "${meant}"`);
  }
  return {
    type: typeFromJson(required(json, 'mdev_type')),
    start: startFromJson(required(json, 'start'), complain),
    attrs: attributesFromJson(json.attrs ?? []),
  };
}

export function sameDefinition(a: Definition, b: Definition): boolean {
  return stableStringify(a) === stableStringify(b);
}

/** Re-indents a value but copies its tokens: parsing them would round long numbers and reorder keys such as "10". */
function reprint(node: Node, source: string, indent: string): string {
  const children = node.children ?? [];
  if (node.type === 'property') return children.map((child) => reprint(child, source, indent)).join(': ');
  if (node.type !== 'object' && node.type !== 'array') return source.slice(node.offset, node.offset + node.length);
  const [open, close] = node.type === 'object' ? '{}' : '[]';
  const items = children.map((child) => `\n${indent}${INDENT}${reprint(child, source, indent + INDENT)}`);
  return items.length === 0 ? `${open}${close}` : `${open}${items.join(',')}\n${indent}${close}`;
}

function unknownMembers(source: string): string[] {
  const members = jsonSyntax().parseTree(source)?.children ?? [];
  return members
    .filter((member) => !KNOWN_KEYS.includes(String(member.children?.[0]?.value)))
    .map((member) => reprint(member, source, INDENT));
}

/** The content of a definition's file. `previous`, the text of a JSON object, gives it keys that others added. */
export function formatDefinition(definition: Definition, previous?: string): Buffer {
  const ours = JSON.stringify(definitionToJson(definition), null, INDENT).slice(0, -'\n}'.length);
  const theirs = previous === undefined ? [] : unknownMembers(previous);
  const bytes = Buffer.from(`${[ours, ...theirs].join(`,\n${INDENT}`)}\n}\n`);
  if (bytes.length > DEFINITION_BYTES) {
    throw new Failure(`the definition would be larger than ${sizeLimit(DEFINITION_BYTES)}`, 'Use fewer attributes.');
  }
  return bytes;
}
