/** The shapes of listings. libvirt drops a whole listing over any deviation. */
import type { Attribute } from '../common/device';
import { attributeToJson } from '../common/device-json';

export function attributeLines(attrs: readonly Attribute[]): string[] {
  return attrs.map((attribute, index) => `@{${index}}: ${JSON.stringify(attributeToJson(attribute))}`);
}

export function jsonDocument(json: unknown): string {
  return `${JSON.stringify(json, null, 2)}\n`;
}

/** Prints `[{PARENT: [ITEM, …], …}]`, a parent at a time: one object would put a parent named "9" before "10". */
export function jsonByParent(groups: readonly (readonly [string, readonly object[]])[]): string {
  const [open, close] = ['[\n  {\n', '\n  }\n]\n'];
  const members = groups.map(([parent, items]) =>
    jsonDocument([{ [parent]: items }]).slice(open.length, -close.length),
  );
  return members.length === 0 ? '[]\n' : `${open}${members.join(',\n')}${close}`;
}
