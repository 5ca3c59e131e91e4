import { readFileSync } from 'node:fs';
import Ajv from 'ajv';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Failure } from '../../src/common/errors';
import { SETTINGS } from '../../src/common/settings';
import { loadHostFile } from '../../src/config/input';
import { textInput } from '../../src/config/read';
import { A, A10, auto, L40S, PROJECT, TestHost } from '../support/host';

const SCHEMA = JSON.parse(readFileSync(`${PROJECT}/schema/host.schema.json`, 'utf8'));
const isValid = new Ajv({ strict: false }).compile(SCHEMA);
const load = (text) => loadHostFile(textInput(text), { warn() {} });

function faultIn(text) {
  try {
    load(text);
  } catch (error) {
    if (error instanceof Failure) return error.reason;
    throw error;
  }
}

test('the schema and the reader agree on plainly written files', () => {
  const mostly = (good, bad) => fc.oneof({ weight: 12, arbitrary: fc.constantFrom(...good) }, fc.constantFrom(...bad));
  const vgpu = { id: A, parent: '81:00.4', type: '4Q', name: 'x', params: '' };
  const instance = { profile: '1g.5gb', start: 0, vgpus: [A] };
  const entry = fc.record(
    {
      match: mostly([L40S, L40S, '10de:26b9', 'RTX PRO 6000'], ['', '41:00', '--', 5]),
      model: mostly(['10de:26b9'], ['L40S']),
      counts: mostly([{}, {}, { '4Q': 0, '8Q': 'max' }], [[], { '4Q': -1 }, { '4Q': 1.5 }, { '4Q': 'all' }, { '': 1 }]),
      vgpus: mostly(
        [[], [vgpu], [{ id: '41:00.4', type: 1150 }]],
        [{}, [{ id: A }], [{ ...vgpu, id: 'x' }], [{ ...vgpu, vm: 'x' }]],
      ),
      instances: mostly([[instance]], [[{ ...instance, id: 1 }], [{ profile: 'x', start: 0 }]]),
      functions: mostly([4], [0, 65536, true]),
      bind: mostly(['host', 'vfio-pci'], ['i915']),
      mixed: mostly([true, false], ['yes']),
      mig: mostly([true, false], [1]),
      params: mostly(['a=1'], ['a\nb', 1, 'x'.repeat(1024)]),
      scheduler: mostly(['equal-share'], ['fair']),
      time_slice_ms: mostly([0, 25], [-1, 1.5, 3_600_001]),
      memory: mostly(['4G', ['1G', '2GB', '4GiB', '512M']], [4096, '0G', [], ['4X']]),
    },
    { requiredKeys: ['match'] },
  );
  const definitions = mostly(
    [[], [{ matrix: [{ [A]: auto() }] }]],
    [{}, [{ matrix: {} }], [{ matrix: [{ x: auto() }] }], [{ matrix: [{ [A]: { start: 'auto' } }] }]],
  );
  const file = fc.oneof(definitions, {
    weight: 8,
    arbitrary: fc.record({ gpus: fc.array(entry, { maxLength: 1 }), definitions }, { requiredKeys: [] }),
  });
  const verdicts = { true: 0, false: 0 };
  fc.assert(
    fc.property(file, (json) => {
      const fault = faultIn(JSON.stringify(json));
      expect(isValid(json), fault).toBe(fault === undefined);
      verdicts[fault === undefined]++;
    }),
    { seed: 18, numRuns: 4000 },
  );
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(500);
});

test.each(Object.entries(SETTINGS))('the schema has the setting %s as the table does', (key, { help, schema }) => {
  expect(SCHEMA.definitions.gpu.properties[key]).toEqual({ description: `${help}.`, ...schema });
});

test('what export prints is valid by the schema', async () => {
  const host = new TestHost({ cards: ['A30', 'L40S', 'Intel', 'T4', 'B60'] });
  await host.ok('gpu set --all 1-6C=2 L40S-4Q=1 T4-2Q=1 --params a=1');
  await host.ok('gpu set -p 43:00.0 --bind host');
  await host.ok('gpu set -p 45:00.0 --memory 4G,512M --time-slice 25 --preempt-timeout 50 --scheduler fixed-share');
  host.store(A);
  expect([isValid(JSON.parse(await host.ok('export'))), isValid.errors]).toEqual([true, null]);
});

test.each([
  ['{"gpu": []}', 'unknown key "gpu"; did you mean `gpus`?'],
  ['{"gpus": [{"match": "A10", "Counts": {}}]}', 'gpus[0]: unknown key "Counts"; did you mean `counts`?'],
  [`{"gpus": [{"match": "${A10}", "vgpus": [{"id": "${A}", "type": "4Q"}, {"id": "${A}", "type": "8Q"}]}]}`, 'twice'],
  ['{"gpus": [{"match": "A10", "counts": {"4Q": 1, "4Q": 2}}]}', 'twice'],
  ['// one\n/* two\nthree */ {"gpus": [,]}', 'line 3'],
  ['{"gpus": []} /* open', 'not valid JSON'],
  [`{"gpus": [${Array(4097).fill('{"match": "A10"}')}]}`, 'limit of 4096'],
])('a fault (%#) is refused by name', (text, fault) => {
  expect(faultIn(text)).toContain(fault);
});

test('comments and trailing commas mean nothing, and what looks like them in a string stays', () => {
  const params = 'a="/*x*/ //y",]\\';
  const text = `/**/{"gpus": [ // a "quote\n{"match": "A10", /* , */ "counts": {"4Q": "2", /*}*/}, "params": ${JSON.stringify(params)},\n},],}//`;
  expect(load(text).gpus).toMatchObject([{ counts: [{ text: '4Q', count: 2 }], params }]);
});

test.each([
  ['one long string', () => `{"$schema": "//${'\\\\'.repeat(10_000_000)}",}`],
  ['comments', () => `${'// a remark on this host\n'.repeat(2_400_000)}{}`],
  ['one comment', () => `/*${' x\n'.repeat(10_000_000)}*/{}`],
])('a large file of %s is read in bounded memory', async (_, content) => {
  const host = new TestHost();
  host.write('large.json', content());
  expect(await host.shell('ulimit -d 600000; mdevctl apply large.json')).toEqual({ status: 0, stdout: '', stderr: '' });
});
