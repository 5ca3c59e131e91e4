import fc from 'fast-check';
import { expect, test } from 'vitest';
import { definitionToJson } from '../../src/common/device-json';
import { parseJson, refuse } from '../../src/common/json';
import { definitionFromJson } from '../../src/config/format';
import { plainDefinition } from '../../src/config/plain';

const word = fc.constantFrom('"t"', '"a/b"', '".."', '"../x"', '""', '"x:y"', '"\\u0000"', '"é"', '5', 'null', '{}');
const members = (key, value, maxLength) =>
  fc.array(fc.tuple(key, value), { maxLength }).map((pairs) => pairs.map((pair) => pair.join(': ')));
const mostly = (usual, other) => fc.oneof({ weight: 6, arbitrary: fc.constant(usual) }, other);
const attribute = mostly(
  '{"a": "1"}',
  fc.oneof(
    word,
    members(word, word, 2).map((pairs) => `{${pairs}}`),
  ),
);
const text = fc
  .tuple(
    mostly('"t"', word),
    mostly('"auto"', fc.constantFrom('"manual"', '"Auto"', '"x"', 'null')),
    fc.array(attribute, { maxLength: 3 }),
    mostly([], members(fc.constantFrom('"start"', '"Attrs"', '"other"'), word, 1)),
  )
  .map(
    ([type, start, attrs, more]) =>
      `{${[...more, `"attrs": [${attrs}]`, `"start": ${start}`, `"mdev_type": ${type}`]}}`,
  );

test('the short cut for listings takes only what the usual way takes without a complaint, and reads it alike', () => {
  let taken = 0;
  fc.assert(
    fc.property(text, (content) => {
      const plain = plainDefinition(content);
      if (!plain) return;
      taken++;
      expect(JSON.stringify(plain)).toBe(
        JSON.stringify(definitionToJson(definitionFromJson(parseJson(content), refuse))),
      );
    }),
    { seed: 12, numRuns: 5000 },
  );
  expect(taken).toBeGreaterThan(1000);
});
