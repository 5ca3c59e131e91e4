/** The shapes of listings. libvirt drops a whole listing over any deviation. */
import type { DefinitionJson } from '../common/device-json';

export function attributeLines(attrs: DefinitionJson['attrs']): string[] {
  return attrs.map((attribute, index) => `@{${index}}: ${JSON.stringify(attribute)}`);
}

export function jsonDocument(json: unknown): string {
  return `${JSON.stringify(json, null, 2)}\n`;
}

/**
 * The text of `[{PARENT: [ITEM, …], …}]` in pieces, from batches that are sorted by parent. One object for it all would
 * put a parent named "9" before "10", and hold a large listing in memory several times over.
 */
export function* jsonByParent<Item>(
  batches: Iterable<readonly [parent: string, items: readonly Item[]]>,
  toJson: (item: Item) => object,
): Generator<string> {
  const [openAll, closeAll] = ['[\n  {\n', '\n  }\n]\n'];
  let previous: string | undefined;
  let closeParent = '';
  for (const [parent, items] of batches) {
    const lead = previous === undefined ? openAll : `${closeParent},\n`;
    closeParent = items.length > 0 ? '\n    ]' : ']';
    const whole = jsonDocument([{ [parent]: items.map(toJson) }]);
    const member = whole.slice(openAll.length, -(closeParent + closeAll).length);
    yield parent === previous ? `,${member.slice(member.indexOf('\n'))}` : lead + member;
    previous = parent;
  }
  yield previous === undefined ? '[]\n' : closeParent + closeAll;
}
