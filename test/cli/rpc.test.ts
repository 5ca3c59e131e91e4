import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import Ajv from 'ajv';
import fc from 'fast-check';
import { JSONRPCClient } from 'json-rpc-2.0';
import { expect, onTestFinished, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands';
import { F0, gpuState, vgpusOf } from '../support/gpus';
import {
  A,
  AP,
  auto,
  B,
  BIN,
  FLEX,
  L40S,
  letGo,
  NVIDIA,
  PAUSE,
  PROJECT,
  reached,
  TestHost,
  until,
} from '../support/host';

function serve(host) {
  const env = { PATH: `${dirname(process.execPath)}:/usr/bin:/bin`, MDEVCTL_ENV_ROOT: host.root };
  const child = spawn(`${BIN}/mdevctl`, ['rpc'], { cwd: host.root, env });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin.on('error', () => {});
  return child;
}

/** Nobody reads its stderr, which must hold nothing up. */
function connect(host) {
  const child = serve(host);
  const client = new JSONRPCClient((request) => void child.stdin.write(`${JSON.stringify(request)}\n`));
  createInterface(child.stdout).on('line', (line) => client.receive(JSON.parse(line)));
  return { child, call: (method, params = {}) => client.request(method, params) };
}

const line = (id, method, params) => JSON.stringify({ jsonrpc: '2.0', id, method, params });
const answersTo = async (host, ...lines) =>
  (await host.ok('rpc', { input: lines.join('\n') }))
    .split('\n')
    .filter(Boolean)
    .map((each) => JSON.parse(each));

test("follows the specification's rules for faults, batches and notifications", async () => {
  const host = new TestHost();
  const [, ...codes] = await answersTo(
    host,
    line('a', 'list'),
    ...[
      '{"jsonrpc": "2.0", "method"',
      '[]',
      '5',
      '{"jsonrpc": "1.0", "id": 1, "method": "list"}',
      line({}, 'list'),
      line(1, 5),
      line(1, 'list', 'x'),
    ],
    ...[line(1, 'rpc'), line(1, 'sandbox'), line(1, 'gpu take'), line(1, 'constructor')],
    ...[
      { dumpjsn: true },
      { defined: 'yes' },
      { uuid: 'x' },
      { uuid: [A] },
      { ['__proto__']: true },
      { parent: 'a\0' },
      ['-d'],
    ].map((params) => line(1, 'list', params)),
  );
  expect(codes.map(({ error }) => error.code)).toEqual([
    -32700,
    ...Array(6).fill(-32600),
    ...Array(4).fill(-32601),
    ...Array(7).fill(-32602),
  ]);
  const define = line(undefined, 'define', { uuid: A, parent: 'matrix', type: AP });
  expect(
    await answersTo(
      host,
      `[${define}, 1, ${line(null, 'start', { uuid: A })}]`,
      `[${define}]`,
      '',
      line(undefined, 'nothing'),
      line(0, 'stop', { uuid: A }),
    ),
  ).toEqual([
    [
      { jsonrpc: '2.0', id: null, error: { code: -32600, message: expect.any(String) } },
      { jsonrpc: '2.0', id: null, result: null },
    ],
    { jsonrpc: '2.0', id: 0, result: null },
  ]);
});

test('rpc.discover is valid OpenRPC, and has every command but two', async () => {
  const document = await connect(new TestHost()).call('rpc.discover');
  const { $schema, ...schema } = createRequire(import.meta.url)('@open-rpc/meta-schema').openrpcDocument;
  // It refers to a meta-schema for JSON Schemas by its URL, where draft 7's serves as well.
  const local = JSON.stringify(schema).replace(
    new RegExp(`"\\$ref":"${$schema.replace(/\/$/, '')}/?(#[^"]*)?"`, 'g'),
    (_, part) => (part ? '"type":"string"' : '"$ref":"http://json-schema.org/draft-07/schema#"'),
  );
  const isValid = new Ajv({ strict: false, validateFormats: false }).compile(JSON.parse(local));
  expect([isValid(document), isValid.errors]).toEqual([true, null]);
  expect(isValid({ ...document, methods: [{ ...document.methods[0], params: [{ name: 'x' }] }] })).toBe(false);
  expect(document.methods.map(({ name }) => name)).toEqual(
    COMMANDS.map(({ name }) => name.replace(' ', '.')).filter((name) => !['rpc', 'sandbox'].includes(name)),
  );
});

test('a failure has its cause, its advice and its JSON', async () => {
  const host = new TestHost();
  const { call } = connect(host);
  host.inject({ fail_set: 1 });
  await expect(call('gpu.set', { parent: [L40S], counts: ['4Q=1'] })).rejects.toMatchObject({
    code: 1,
    message: expect.stringMatching(new RegExp(`^cannot start ${F0}.*as it was`)),
    data: { advice: expect.stringContaining('dmesg'), result: { changes: [{ action: 'enable' }] } },
  });
  expect(await call('status', { metrics: true })).toMatch(/^# HELP/);
  expect(await call('apply', { file: await call('export'), check: true })).toMatchObject({
    changed: false,
    changes: [],
  });
});

test('random commands give the same results and the same host as on the command line', async () => {
  const uuid = fc.constantFrom(A, B);
  const request = (method, fields = {}) => fc.tuple(fc.constant(method), fc.record(fields));
  const [flag, one] = [fc.boolean(), fc.constantFrom];
  const requests = fc.oneof(
    request('define', { uuid, parent: one('matrix', NVIDIA), type: one(AP, 'nvidia-231'), auto: flag }),
    request('modify', { uuid, addattr: one('assign_adapter'), value: one(5, 'bad') }),
    request('modify', { uuid, parent: one('matrix'), jsonfile: one(auto(), {}) }),
    ...['start', 'stop', 'undefine'].map((method) => request(method, { uuid })),
    request('list', { defined: flag }),
    request('apply', {
      file: one([{ matrix: [{ [A]: auto() }] }], { gpus: [{ match: FLEX, functions: 2 }] }),
      prune: flag,
    }),
    request('gpu.set', {
      parent: one(L40S),
      counts: fc.subarray(['4Q=2', '24Q=max', '8Q=0']),
      prune: flag,
      mixed: flag,
    }),
    request('gpu.take', { type: one('L40S-4Q'), owner: one('a', 'b') }),
    request('gpu.release', { owner: one('a', 'b') }),
    ...['status', 'export', 'gpu.list', 'gpu.types'].map((method) => request(method)),
    request('gpu.hostdev', { id: one(F0, 'x') }),
  );
  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(fc.array(requests, { minLength: 40, maxLength: 40 }), async (sequence) => {
      const [served, typed] = [new TestHost(), new TestHost()];
      const { call } = connect(served);
      for (const [method, params] of sequence) {
        const { options } = COMMANDS.find(({ name }) => name === method.replace('.', ' '));
        const input = params.file ?? params.jsonfile;
        const words = Object.entries(params).flatMap(([name, value]) => {
          if (options[name].operand) return value === input ? '-' : value;
          return value === false ? [] : `--${name}${value === true ? '' : `=${value === input ? '-' : value}`}`;
        });
        const { status, stdout } = await typed.run(
          [...method.split('.'), ...words, ...(options.dumpjson ? ['--dumpjson'] : [])],
          { input },
        );
        const answer = await call(method, params).then(
          (result) => [0, result],
          ({ code, data }) => [code === 1 ? 1 : 2, data?.result ?? null],
        );
        expect(answer).toEqual([
          status,
          stdout === '' ? null : options.dumpjson ? JSON.parse(stdout) : stdout.slice(0, -1),
        ]);
        statuses.add(status);
      }
      expect(gpuState(served)).toEqual(gpuState(typed));
    }),
    { seed: 19, numRuns: 3, endOnFailure: true },
  );
  expect(statuses.size).toBe(3);
});

test('each request sees what others have changed, and no script gets its streams', async () => {
  const host = new TestHost();
  const { call } = connect(host);
  expect(await call('list')).toEqual([]);
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  host.script('s', { 'pre/*': 'cat </dev/stdin; echo noise >/dev/stdout; yes noise | head -c 200000 >&2' });
  expect(await Promise.all([call('stop', { uuid: A }), call('list')])).toEqual([null, []]);
  expect(host.takeTrace()).toContain('s pre/stop');
});

test('a signal ends it when idle, and otherwise undoes the request in hand first', async () => {
  const host = new TestHost();
  const idle = connect(host);
  await idle.call('list');
  idle.child.kill();
  expect(await once(idle.child, 'exit')).toEqual([1, null]);

  const { child, call } = connect(host);
  host.script('s', { 'pre/start': PAUSE });
  const [applied, exit] = [call('apply', { file: [{ matrix: [{ [A]: auto() }] }] }), once(child, 'exit')];
  call('define', { uuid: B, parent: 'matrix', type: AP });
  await reached(host);
  child.kill();
  letGo(host);
  await expect(applied).rejects.toThrow('SIGTERM');
  expect([await exit, host.stored(A), host.stored(B)]).toEqual([[1, null], undefined, undefined]);
});

test('a take is undone if the client has gone', async () => {
  const host = new TestHost();
  const child = serve(host);
  child.stdout.destroy();
  child.stdin.write(
    `[${line(1, 'gpu.take', { type: 'T4-2Q' })}, ${line(2, 'gpu.take', { type: 'T4-2Q', owner: 'a' })}]\n`,
  );
  expect([await once(child, 'exit'), vgpusOf(host)]).toEqual([[1, null], {}]);
});

test('a client that stops reading holds no lock, and at a signal loses what it has not heard of', async () => {
  const host = new TestHost();
  const child = serve(host);
  child.stdout.pause();
  const filler = Array(200).fill(line(2, 'rpc.discover'));
  child.stdin.write(`[${filler}, ${line(1, 'gpu.take', { type: 'T4-2Q' })}]\n`);
  await until(() => host.running().length === 1);
  await host.ok(`gpu set -p ${L40S} 4Q=1`);
  child.kill();
  expect([await once(child, 'exit'), host.running()]).toEqual([[1, null], []]);
});

const residentMegabytes = (pid, field) =>
  Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;

test('a line past the limit is refused without being held, and the next is served', async () => {
  const child = serve(new TestHost());
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  const megabyte = Buffer.alloc(2 ** 20, 'x');
  for (let count = 0; count < 600; count++) if (!child.stdin.write(megabyte)) await once(child.stdin, 'drain');
  child.stdin.write(`\n${line(1, 'list')}\n`);
  expect(JSON.parse((await answers.next()).value).error).toEqual({
    code: -32600,
    message: expect.stringContaining('limit'),
  });
  expect(JSON.parse((await answers.next()).value).result).toEqual([]);
  expect(residentMegabytes(child.pid, 'VmHWM')).toBeLessThan(300);
});

test('memory and open files stay flat over many requests', async () => {
  const host = new TestHost();
  host.store(A);
  await host.ok(`gpu set -p ${L40S}`);
  const { child, call } = connect(host);
  const round = async (count) => {
    for (let number = 0; number < count; number++) {
      await Promise.all([
        call('list', { defined: true }),
        call('types'),
        call('stop', {}).catch(() => {}),
        call('status', { parent: 'matrix' }),
      ]);
      if (number % 10 === 0) await call('gpu.release', { id: await call('gpu.take', { type: 'L40S-4Q' }) });
    }
    const script = host.script('s');
    await call('modify', { uuid: A, auto: true });
    await host.spawn('rm', [script]);
    return [readdirSync(`/proc/${child.pid}/fd`).length, residentMegabytes(child.pid, 'VmRSS')];
  };
  const [[files, megabytes], later] = [await round(600), await round(600)];
  expect(later[0]).toBe(files);
  expect(later[1]).toBeLessThan(megabytes + 30);
});

test.skipIf(spawnSync('python3', ['--version']).error)('the Python example works', async () => {
  const host = new TestHost();
  expect([await host.spawn(`${PROJECT}/examples/rpc/client.py`, []), host.running()]).toEqual([
    { status: 0, stdout: "[('GRID T4-2Q', 'job-7')]\n", stderr: '' },
    [],
  ]);
});
