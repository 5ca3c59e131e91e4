import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, definition, fixture, TestHost } from '../support/host';

const bytesOf = (name) => readFileSync(fixture(`definitions/${name}`));
const CLEAN = bytesOf('clean.json').toString();

test.each(readdirSync(fixture('definitions/same')))(
  '%s means the same as a clean file, given or stored',
  async (name) => {
    const host = new TestHost();
    host.write('given', bytesOf(`same/${name}`));
    host.store(B, 'matrix', bytesOf(`same/${name}`));
    await host.ok(`define -u ${A} -p matrix --jsonfile given`);
    expect(host.read(`etc/mdevctl.d/matrix/${A}`)).toBe(CLEAN);
    expect(await host.run(`list -d -u ${B} --dumpjson`)).toEqual({ status: 0, stdout: CLEAN, stderr: '' });
  },
);

const FAULTS = {
  'curly-quotes.json': 'line 3: not valid JSON',
  'cut-short.json': 'line 4: not valid JSON',
  'empty.json': 'it is empty',
  'latin1.json': 'line 6: the text is not valid UTF-8',
  'missing-comma.json': 'line 4: not valid JSON (comma expected',
  'number-value.json': 'attrs[1]: the value of "assign_adapter" must be a string',
  'two-keys.json': 'attrs[1]: an attribute must be an object with exactly one key',
  'upper-case-type-key.json': 'the key "MDEV_TYPE" must be spelled "mdev_type"',
  'utf32.json': 'it is UTF-32',
  'zeroed.json': 'it holds nothing but zero bytes',
};

test.each(readdirSync(fixture('definitions/refused')))('%s is refused, naming the file and the fault', async (name) => {
  const host = new TestHost();
  host.write(name, bytesOf(`refused/${name}`));
  expect(await host.refused(`define -p matrix --jsonfile ${name}`)).toContain(`${name}: ${FAULTS[name]}`);
});

test.each([
  ['{"mdev_type": "t", "start": "always"}', '"always"', definition('t')],
  ['{"mdev_type": "t", "start": "auto", "Attrs": []}', '"Attrs"', definition('t', 'auto')],
  [
    '{"mdev_type": "t", "start": "auto",\n"attrs": [{"a": "1", "a": "2"}]}',
    'line 2',
    definition('t', 'auto', [{ a: '2' }]),
  ],
])('%s is refused when given, and read as upstream reads it when stored', async (text, fault, meaning) => {
  const host = new TestHost();
  expect(await host.refused('define -p matrix --jsonfile -', { input: text })).toContain(fault);
  host.store(A, 'matrix', text);
  const { stdout, stderr } = await host.run(`list -d -u ${A} --dumpjson`);
  expect([JSON.parse(stdout), stderr]).toEqual([meaning, expect.stringContaining(fault)]);
});

test('attrs may be null, and unknown keys of a given file are dropped with a warning', async () => {
  const host = new TestHost();
  const input = { mdev_type: AP, start: 'manual', attrs: null, atrs: [] };
  expect((await host.run(`define -u ${A} -p matrix --jsonfile -`, { input })).stderr).toContain('"atrs"');
  expect(host.stored(A)).toEqual(definition());
});

test('half a surrogate pair is refused, since upstream could not read it back', async () => {
  const input = definition(AP, 'auto', [{ a: '\ud800' }]);
  expect(await new TestHost().refused('define -p matrix --jsonfile -', { input })).toContain('not valid Unicode');
});

test.each(['-a', '--jsonfile -'])('modify %s keeps unknown keys after ours, token for token', async (change) => {
  const host = new TestHost();
  host.store(A, 'matrix', '{"10":12345678901234567890,"mdev_type":"t","9":{"__proto__":[1.0,{}]},"start":"manual"}');
  await host.ok(`modify -u ${A} ${change}`, { input: definition('t', 'auto') });
  expect(host.read(`etc/mdevctl.d/matrix/${A}`)).toBe(`{
  "mdev_type": "t",
  "start": "auto",
  "attrs": [],
  "10": 12345678901234567890,
  "9": {
    "__proto__": [
      1.0,
      {}
    ]
  }
}
`);
});

test.each([
  ['a trailing comma', bytesOf('trailing-comma.json')],
  ['comments', `// "rack\n${CLEAN.replace('[', '[ /* ] "\n */').replace(/\n$/, ' // end')}`],
  ['spaces around the start mode', CLEAN.replace(/"(auto|manual)"/, '" $1\\t"')],
])('a given file may have %s', async (_, content) => {
  const host = new TestHost();
  await host.ok(['define', '-u', A, '-p', 'matrix', '--jsonfile', host.write('given', content)]);
  expect(host.read(`etc/mdevctl.d/matrix/${A}`)).toBe(CLEAN);
});

test('what looks like a comment or a trailing comma in a string stays', async () => {
  const host = new TestHost();
  const input = definition(AP, 'auto', [{ a: '\\" // /* ,] */ ,}' }]);
  await host.ok(`define -u ${A} -p matrix --jsonfile -`, { input });
  expect(host.stored(A)).toEqual(input);
});

test.each(['[,]', '[] /* open', '// nothing', '[{"matrix": [,]}]'])('%j is no empty host', async (input) => {
  const host = new TestHost();
  host.store(A);
  expect(await host.refused('apply - --prune', { input })).toContain('cannot use');
});
