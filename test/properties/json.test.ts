import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseJson } from '../../src/common/json';

const tricky = fc.string({ unit: fc.constantFrom('"', '\\', ':', '{', ',', 'a'), maxLength: 3 });

test('a key is called repeated exactly when it is, whatever the strings hold', () => {
  const seen = new Set();
  fc.assert(
    fc.property(fc.array(fc.tuple(tricky, tricky), { maxLength: 6 }), (pairs) => {
      const faults = [];
      const text = `{${pairs.map((pair) => pair.map((each) => JSON.stringify(each)).join(': '))}}`;
      expect(parseJson(text, (fault) => faults.push(fault))).toEqual(Object.fromEntries(pairs));
      expect(faults).toHaveLength(new Set(pairs.map(([key]) => key)).size < pairs.length ? 1 : 0);
      seen.add(faults.length);
    }),
    { seed: 18, numRuns: 2000 },
  );
  expect(seen).toEqual(new Set([0, 1]));
});
