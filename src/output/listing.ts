/** The shapes of listings. libvirt drops a whole listing over any deviation. */
import type { Attribute } from '../common/device';
import { attributeToJson } from '../common/device-json';

export function attributeLines(attrs: readonly Attribute[]): string[] {
  return attrs.map((attribute, index) => `@{${index}}: ${JSON.stringify(attributeToJson(attribute))}`);
}

export function jsonDocument(json: unknown): string {
  return `${JSON.stringify(json, null, 2)}\n`;
}

/** Small enough for a batch to be collected as garbage while it is young, which is nearly free. */
const BATCH_SIZE = 100;

/** Runs of consecutive items that have the same parent, none longer than a batch. */
export function* batchesByParent<Item extends { readonly parent: string }>(
  items: Iterable<Item>,
): Generator<[parent: string, items: Item[]]> {
  let batch: Item[] = [];
  for (const item of items) {
    if (batch[0] && (batch[0].parent !== item.parent || batch.length === BATCH_SIZE)) {
      yield [batch[0].parent, batch];
      batch = [];
    }
    batch.push(item);
  }
  if (batch[0]) yield [batch[0].parent, batch];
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
