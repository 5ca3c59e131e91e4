/**
 * A short cut for listings. Without a JIT, going through a definition character by character takes several times as
 * long as reading it. Nearly every file is plain enough for a few native calls to prove it sound.
 */
import type { DefinitionJson } from '../common/device-json';
import { isJsonObject, type JsonObject } from '../common/json';
import { ATTRIBUTE_VALUE_BYTES } from '../common/limits';
import { parseAttributeName, parseTypeId, type TypeId } from '../common/names';
import { isAscii } from '../common/text';

const soundTypes = new Set<unknown>();
const soundNames = new Set<unknown>();

function colonsIn(text: string): number {
  let count = 0;
  for (let at = text.indexOf(':'); at !== -1; at = text.indexOf(':', at + 1)) count++;
  return count;
}

function prove(text: string): DefinitionJson | undefined {
  const { mdev_type: type, start, attrs } = JSON.parse(text) as JsonObject;
  if (typeof type !== 'string' || (start !== 'auto' && start !== 'manual') || !Array.isArray(attrs)) return undefined;
  // Each key has a colon. If these are all, and each attribute has a key, none is unknown, repeated or a second one.
  if (colonsIn(text) !== 3 + attrs.length) return undefined;
  if (!soundTypes.has(type)) soundTypes.add(parseTypeId(type));
  for (const attribute of attrs as unknown[]) {
    if (!isJsonObject(attribute)) return undefined;
    const name = Object.keys(attribute)[0] ?? '';
    if (typeof attribute[name] !== 'string') return undefined;
    if (!soundNames.has(name)) soundNames.add(parseAttributeName(name));
  }
  return { mdev_type: type as TypeId, start, attrs: attrs as DefinitionJson['attrs'] };
}

/** Undefined if the text is not plain, which does not make it wrong. */
export function plainDefinition(text: string): DefinitionJson | undefined {
  // So no value is too long, nor faulty Unicode.
  if (text.length > ATTRIBUTE_VALUE_BYTES || !isAscii(text) || text.includes('\\')) return undefined;
  try {
    return prove(text);
  } catch {
    return undefined;
  }
}
