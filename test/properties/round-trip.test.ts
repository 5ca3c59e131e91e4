import fc from 'fast-check';
import { expect, test } from 'vitest';
import { A, AP, definition, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const text = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 40 }),
  fc.string(),
  fc.constantFrom('__proto__', 'toJSON', 'constructor', '10', '\ufeff', '\ufffd', '"', '\\', '-x', '--', '{"a":['),
);
const name = text.filter((candidate) => !/^$|^\/|\.\.|\0/.test(candidate));
const attribute = fc.tuple(name, text);
const toJson = (pairs) => pairs.map(([key, value]) => ({ [key]: value }));

test('any attribute text survives a file, the command line, a listing and apply', async () => {
  const host = new TestHost();
  const run = async (...words) => {
    const { status, stdout, stderr } = await runInProcess(host.root, words);
    expect([status, stderr]).toEqual([0, '']);
    return stdout;
  };
  await fc.assert(
    fc.asyncProperty(fc.array(attribute, { maxLength: 5 }), attribute, async (given, added) => {
      const file = host.write('given', definition(AP, 'manual', toJson(given)));
      await run('modify', '-u', A, '-p', 'matrix', '--jsonfile', file);
      await run('modify', '-u', A, `--addattr=${added[0]}`, `--value=${added[1]}`);
      const backup = host.write('backup', await run('list', '-d', '--dumpjson'));
      await run('undefine', '-u', A);
      await run('apply', backup);
      expect(host.stored(A).attrs.flatMap(Object.entries)).toEqual([...given, added]);
    }),
    { seed: 1, numRuns: 60 },
  );
});
