/** A rewritten file keeps the keys that people and other tools have added to it. */
import type { Node } from 'jsonc-parser';
import type { Complain, JsonObject } from '../common/json';
import { jsonSyntax } from '../common/json-syntax';
import { nearest } from '../common/suggest';
import { quote } from '../common/text';

const INDENT = '  ';

/** Re-indents a value but copies its tokens: parsing them would round long numbers and reorder keys such as "10". */
function reprint(node: Node, source: string, indent: string): string {
  const children = node.children ?? [];
  if (node.type === 'property') return children.map((child) => reprint(child, source, indent)).join(': ');
  if (node.type !== 'object' && node.type !== 'array') return source.slice(node.offset, node.offset + node.length);
  const [open, close] = node.type === 'object' ? '{}' : '[]';
  const items = children.map((child) => `\n${indent}${INDENT}${reprint(child, source, indent + INDENT)}`);
  return items.length === 0 ? `${open}${close}` : `${open}${items.join(',')}\n${indent}${close}`;
}

function unknownMembers(source: string, knownKeys: readonly string[]): string[] {
  const members = jsonSyntax().parseTree(source)?.children ?? [];
  return members
    .filter((member) => !knownKeys.includes(String(member.children?.[0]?.value)))
    .map((member) => reprint(member, source, INDENT));
}

/** `json` as a file, followed by the other members of `previous`, which is the text of a JSON object. */
export function formatKeepingUnknown(json: object, knownKeys: readonly string[], previous: string | undefined): Buffer {
  const ours = JSON.stringify(json, null, INDENT).slice(0, -'\n}'.length);
  const theirs = previous === undefined ? [] : unknownMembers(previous, knownKeys);
  return Buffer.from(`${[ours, ...theirs].join(`,\n${INDENT}`)}\n}\n`);
}

/** A key that differs from a known one in letter case or spaces alone was not meant to be passed over. */
export function checkSpelling(json: JsonObject, knownKeys: readonly string[], complain: Complain): void {
  for (const key of Object.keys(json)) {
    const meant = knownKeys.includes(key) ? '' : key.trim().toLowerCase();
    if (knownKeys.includes(meant)) complain(`the key ${quote(key)} must be spelled "${meant}"`);
  }
}

/** Each unknown key that looks like a slip for a known one, with that one. */
export function nearMisses(json: JsonObject, knownKeys: readonly string[]): [string, string][] {
  return Object.keys(json).flatMap((key): [string, string][] => {
    const meant = knownKeys.includes(key) ? undefined : nearest(key, knownKeys);
    return meant === undefined ? [] : [[key, meant]];
  });
}
