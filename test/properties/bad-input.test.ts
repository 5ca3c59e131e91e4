import { readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { A, AP, B, definition, fixture, NVIDIA, TestHost, treeOf } from '../support/host';
import { runInProcess } from '../support/in-process';

/** From the store, the first lead to the directory beside the root. From a device, the last lead to the file `bait`. */
const ESCAPES = ['../../..', '../../../new', 'matrix/../../../..', '../../../../../../bait', '../../../../../bait'];

function baitedHost() {
  const host = new TestHost();
  host.store(A);
  writeFileSync(`${dirname(host.root)}/bait`, 'untouched');
  const outside = () => treeOf(dirname(host.root), /^root$/);
  const before = outside();
  /** runInProcess throws on any error that is not one of ours. */
  const attempt = async (words) => {
    const result = await runInProcess(host.root, words);
    expect(outside()).toEqual(before);
    if (result.status !== 0)
      expect(result.stderr).not.toMatch(/^$|TypeError|RangeError|is not a function|Cannot read prop/);
    return result.status;
  };
  return { host, attempt };
}

const name = fc.oneof(fc.constantFrom(...ESCAPES, '', '.', '__proto__', 'scripts.d'), fc.string({ unit: 'binary' }));
const mostly = (...usual) => fc.oneof(...[usual, usual, usual, ESCAPES].map((set) => fc.constantFrom(...set)), name);
const option = (flag, value) => value.map((text) => [`${flag}=${text}`]);

test('no command line crashes, or reaches outside the root', async () => {
  const { attempt } = baitedHost();
  const [uuid, parent] = [option('-u', mostly(A, B)), option('-p', mostly('matrix', NVIDIA))];
  const type = option('-t', mostly(AP, 'nvidia-222'));
  const shapes = [
    ['define', uuid, parent, type],
    ['start', uuid, parent, type],
    ['modify', uuid, option('--addattr', mostly('assign_adapter')), option('--value', name)],
    ['modify', uuid, type],
    ['undefine', uuid, parent],
    ['stop', uuid],
    ['list', parent],
    ['types', parent],
    ['start-parent-mdevs', name.map((text) => [text])],
  ].map(([command, ...parts]) => fc.tuple(...parts).map((words) => [command, ...words.flat()]));
  const noise = fc.array(fc.oneof(fc.constantFrom('-f', '-d', '-a', '--', '-', '-i0', '--delattr'), name), {
    maxLength: 2,
  });

  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(fc.oneof(...shapes), fc.oneof(fc.constant([]), noise), async (words, extra) => {
      statuses.add(await attempt([...words, ...extra]));
    }),
    { seed: 2, numRuns: 500 },
  );
  expect(statuses).toEqual(new Set([0, 1, 2]));
});

test('no file content crashes, or reaches outside the root', async () => {
  const { host, attempt } = baitedHost();
  const clean = readFileSync(fixture('definitions/clean.json'));
  const damaged = fc
    .tuple(fc.nat(clean.length), fc.nat(4), fc.uint8Array({ maxLength: 4 }))
    .map(([at, cut, bytes]) => Buffer.concat([clean.subarray(0, at), bytes, clean.subarray(at + cut)]));
  const attrs = fc.array(
    name.map((key) => ({ [key]: '1' })),
    { maxLength: 2 },
  );
  const named = fc.tuple(mostly(AP), attrs).map(([type, list]) => definition(type, 'auto', list));
  const misshapen = fc.record({ mdev_type: fc.jsonValue(), start: fc.jsonValue(), attrs: fc.jsonValue() });
  const listed = fc
    .tuple(mostly('matrix'), mostly(B), named)
    .map(([parent, uuid, json]) => [{ [parent]: [{ [uuid]: json }] }]);
  const content = fc.oneof(damaged, named, misshapen, listed, fc.json(), fc.uint8Array().map(Buffer.from));

  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(content, async (bytes) => {
      const file = host.store(A, 'matrix', bytes);
      expect(await attempt(['list', '-dv'])).toBe(0);
      for (const words of [['doctor'], ['apply', file], ['start', '-p', 'matrix', '--jsonfile', file]]) {
        statuses.add(await attempt(words));
      }
    }),
    { seed: 3, numRuns: 200 },
  );
  expect(statuses).toEqual(new Set([0, 1]));
});
