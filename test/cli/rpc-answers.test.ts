import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands';
import { answerTo } from '../../src/cli/rpc/call';
import { methodsOf } from '../../src/cli/rpc/methods';
import { undoUndelivered } from '../../src/cli/undelivered';
import { Failure } from '../../src/common/errors';
import { Interrupts } from '../../src/system/interrupts';
import { F0 } from '../support/gpus';
import { A, AP, auto, B, definition, L40S, NVIDIA, PAUSE, reached, TestHost } from '../support/host';

const METHODS = methodsOf(COMMANDS);

/** Gives whole answers, without a new process. */
function caller(host) {
  const settings = { root: host.root, scriptSeconds: 60, lockSeconds: 0, sriovSeconds: 0 };
  const session = { methods: METHODS, settings, level: 'warn', interrupts: new Interrupts(), writeLog() {} };
  return async (method, params = {}) =>
    JSON.parse((await answerTo(session, { jsonrpc: '2.0', id: 1, method, params })).text);
}

const BIG = '12345678901234567890';
const NUMBERS = [BIG, '12345678901234567891', '1', '1.0', '1e3', '1E+3', '-0', '0.10', '1e400', '1e-400'];
const request = (id, method, params = '{}') => `{"jsonrpc":"2.0","id":${id},"method":"${method}","params":${params}}`;
const linesFrom = async (host, lines) => (await host.ok('rpc', { input: lines.join('\n') })).trimEnd().split('\n');

test('a number stays as written, in an id and where an option takes text', async () => {
  const host = new TestHost();
  host.store(A);
  const adding = (number) => request(number, 'modify', `{"uuid":"${A}","addattr":"n","value": ${number} }`);
  const done = (number) => `{"jsonrpc":"2.0","id":${number},"result":null}`;
  expect(await linesFrom(host, [...NUMBERS.map(adding), `[${NUMBERS.map(adding)}]`])).toEqual([
    ...NUMBERS.map(done),
    `[${NUMBERS.map(done)}]`,
  ]);
  expect(host.stored(A).attrs.map(({ n }) => n)).toEqual([...NUMBERS, ...NUMBERS]);
});

test('what counts takes 2.0 for 2, and refuses a number that it would have to round, as written', async () => {
  const host = new TestHost();
  host.store(A);
  const inserting = (index) => request(1, 'modify', `{"uuid":"${A}","addattr":"n","value":"v","index":${index}}`);
  const applying = (rule) => request(1, 'apply', `{"dry-run":true,"file":{"gpus":[{"match":"T4",${rule}}]}}`);
  const answers = await linesFrom(host, [
    inserting('0.0'),
    applying('"counts":{"2Q":2.0}'),
    inserting('1.00000000000000000001'),
    applying('"counts":{"2Q":2.00000000000000000001}'),
    applying('"functions":1e400'),
    request(1, 'define', `{"parent":"p","jsonfile":{"mdev_type":"t","start":"auto","attrs":[{"n":${BIG}}]}}`),
    request(1, 'list', '1.0'),
    BIG,
  ]);
  const [inserted, applied, ...refused] = answers.map((answer) => JSON.parse(answer));
  expect([inserted.result, applied.result.changed]).toEqual([null, true]);
  expect(refused.map(({ error }) => error.message)).toEqual(
    ['"1.00000000000000000001"', 'not 2.00000000000000000001', 'not 1e400', `not ${BIG}`, 'object', 'object'].map(
      (words) => expect.stringContaining(words),
    ),
  );
});

/** What a method needs to succeed, in an order in which each can. Every other method is called without parameters. */
const paramsOn = (host) => [
  ['define', { uuid: A, parent: 'matrix', type: AP }],
  ['define', { parent: 'matrix', type: AP }],
  ['modify', { uuid: A, auto: true }],
  ['start', { uuid: A }],
  ['list', { uuid: A }],
  ['status', { metrics: true }],
  ['status', { metrics: true, uuid: B }],
  ['stop', { uuid: A }],
  ['start-parent-mdevs', { parent: 'matrix' }],
  ['undefine', { uuid: A }],
  ['apply', { file: [] }],
  ['gpu.selftest', { parent: NVIDIA }],
  ['gpu.set', { parent: L40S, counts: ['4Q=1'] }],
  ['gpu.hostdev', { id: F0 }],
  ['gpu.take', { type: 'T4-2Q', owner: 'a' }],
  ['gpu.release', { owner: 'a' }],
  ['vm.set', { domain: host.domain('asking'), types: 'T4-2Q' }],
  ['vm.clear', { domain: host.domain('asking') }],
  ['vm.prepare', { file: host.domain('desk', F0) }],
  ['vm.incoming', { file: host.domain('desk', F0) }],
  ['vm.release', { file: host.domain('desk', F0) }],
  ['wait', { timeout: 0 }],
  ['gpu.modify', { id: F0, type: '8Q' }],
  ['gpu.stop', { all: true }],
  ['gpu.clear', { all: true }],
];

test('every method answers what its schema allows, on a host with devices and on one without', async () => {
  const ajv = new Ajv({ strict: false });
  const [ran, succeeded] = [new Set(), new Set()];
  for (const host of [new TestHost(), new TestHost({ simulated: false })]) {
    const call = caller(host);
    const { methods, components } = (await call('rpc.discover')).result;
    for (const [method, params] of [...methods.map(({ name }) => [name]), ...paramsOn(host)]) {
      const { result, error } = await call(method, params);
      if (!params && error?.code === -32602) continue;
      ran.add(method);
      const schema = error ? components.schemas.FailureData : methods.find(({ name }) => name === method).result.schema;
      expect([method, ajv.validate(schema, error ? error.data : result), ajv.errors]).toEqual([method, true, null]);
      if (!error) succeeded.add(method);
    }
  }
  expect([...ran].filter((method) => !succeeded.has(method))).toEqual([]);
});

/** Clients of 1.6 read these results as text, which a new --dumpjson on their commands would turn into JSON. */
test.each([
  ...['define', 'modify', 'undefine', 'start', 'stop', 'start-parent-mdevs', 'start-parents', 'wait'],
  ...['gpu.take', 'gpu.release', 'gpu.start', 'gpu.hostdev', 'vm.prepare', 'vm.release'],
])('the result of %s stays text', async (method) => {
  const { methods } = (await caller({ root: '/nonexistent' })('rpc.discover')).result;
  expect(methods.find(({ name }) => name === method).result.schema).toEqual({ type: ['string', 'null'] });
});

test('a failure has a kind, which is that of its first cause', async () => {
  const host = new TestHost();
  const call = caller(host);
  const kindOf = async (method, params) => (await call(method, params)).error?.data.kind;
  expect(await kindOf('start', { uuid: A })).toBe('unknown-device');
  expect(await kindOf('stop', { uuid: A })).toBe('unknown-device');
  expect(await kindOf('start', { parent: 'nowhere', type: AP })).toBe('unknown-device');
  expect(await kindOf('define', { parent: NVIDIA, type: 'none', start: true })).toBe('unknown-type');
  await call('start', { uuid: B, parent: NVIDIA, type: 'T4-16Q' });
  expect(await kindOf('start', { parent: NVIDIA, type: 'T4-2Q' })).toBe('no-room');
  expect(await kindOf('start', { uuid: B })).toBe('other');
  const jsonfile = definition(AP, 'manual', [{ assign_adapter: 'bad' }]);
  expect(await kindOf('start', { parent: 'matrix', jsonfile })).toBe('driver');

  host.store(A, 'matrix', auto('none'));
  host.store(A, NVIDIA);
  expect(await kindOf('start-parent-mdevs', { parent: 'matrix', wait: 0 })).toBe('unknown-type');
  host.script('s', { 'pre/undefine': 'exit 1', 'pre/define': 'exit 1', 'pre/stop': PAUSE });
  expect(await kindOf('undefine', { uuid: A })).toBe('vetoed');
  expect(await kindOf('define', { all: true })).toBe('vetoed');
  expect(await kindOf('apply', { file: [], prune: true })).toBe('vetoed');
  expect(await kindOf('apply', { file: [{ matrix: [{ [A]: auto('none') }] }] })).toBe('unknown-type');
  host.run(`stop -u ${B}`);
  await reached(host);
  expect(await kindOf('stop', { uuid: B })).toBe('lock');
});

test('an undo that fails does not keep the others from running, and is reported', async () => {
  const undone = [];
  const undos = [
    async () => void undone.push('first'),
    () => Promise.reject(new Failure('a VM holds it')),
    async () => void undone.push('last'),
  ];
  const { message } = await undoUndelivered(undos, 'cannot write', new Error('closed'));
  expect([undone, message]).toEqual([['last', 'first'], 'cannot write: closed\nNot undone: a VM holds it']);
});
