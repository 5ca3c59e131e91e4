import { chmodSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import {
  A,
  AP,
  auto,
  B,
  C,
  D,
  definition,
  fixture,
  INTEL,
  letGo,
  NVIDIA,
  PAUSE,
  reached,
  TestHost,
  until,
  versioned,
  withFsHook,
} from '../support/host';

const THREE = readFileSync(fixture('hosts/three-devices.json'), 'utf8');
const THREE_PLAN = [
  `define ${A} ${INTEL}`,
  `define ${B} ${INTEL}`,
  `define ${C} matrix`,
  `start ${A} ${INTEL}`,
  `start ${C} matrix`,
];
const under = (parent, devices) => [{ [parent]: Object.entries(devices).map(([uuid, json]) => ({ [uuid]: json })) }];
const linesOf = (text) => text.split('\n').slice(0, -1);

async function appliedHost(input = THREE) {
  const host = new TestHost();
  await host.ok('apply -', { input });
  return host;
}

test('--dry-run prints the plan that a real run carries out', async () => {
  const host = new TestHost();
  host.script('s');
  const before = host.snapshot();
  expect(linesOf(await host.ok('apply - --dry-run', { input: THREE }))).toEqual(THREE_PLAN);
  expect([host.snapshot(), host.takeCalls()]).toEqual([before, []]);
  expect(linesOf(await host.ok('apply -', { input: THREE }))).toEqual(THREE_PLAN);
  expect(await host.ok('list -d --dumpjson')).toBe(THREE);
  expect(host.running()).toEqual([A, C]);
  expect(host.takeTrace().filter((call) => call.includes('pre'))).toEqual(
    THREE_PLAN.map((line) => `s pre/${line.split(' ')[0]}`),
  );
});

test('a second run writes nothing and calls no script', async () => {
  const host = await appliedHost();
  host.script('s');
  const printed = await host.ok('apply - --prune --dumpjson', {
    input: THREE,
    ...withFsHook({ log: host.path('log') }),
  });
  expect(printed).toBe('{\n  "changed": false,\n  "changes": [],\n  "warnings": []\n}\n');
  expect(host.read('log')).not.toMatch(/^(mkdir|rename|unlink|fsync)|\.lock/m);
  expect(host.takeCalls()).toEqual([]);
});

test('--dumpjson lists the changes', async () => {
  const printed = await new TestHost().ok('apply - --dumpjson', { input: under('matrix', { [A]: auto() }) });
  const changes = ['define', 'start'].map((action) => ({ action, uuid: A, parent: 'matrix' }));
  expect(printed).toBe(`${JSON.stringify({ changed: true, changes, warnings: [] }, null, 2)}\n`);
});

test('a changed device keeps running, and needs a restart', async () => {
  const host = await appliedHost();
  const input = under(INTEL, { [A]: auto('i915-GVTg_V5_8'), [B]: definition('i915-GVTg_V5_4') });
  expect(linesOf(await host.ok('apply -', { input }))).toEqual([
    `modify ${A} ${INTEL} (running, needs a restart)`,
    `modify ${B} ${INTEL}`,
  ]);
  expect(host.running()).toEqual([A, C]);
  expect(await host.ok('apply -', { input })).toBe('');
});

test('an absent parent is a warning', async () => {
  const result = await new TestHost().run('apply -', { input: under('later', { [A]: auto() }) });
  expect(result).toEqual({ status: 0, stdout: `define ${A} later\n`, stderr: expect.stringContaining('not present') });
});

test('replaces a corrupt file from a backup', async () => {
  const host = await appliedHost();
  host.store(B, INTEL, '{');
  expect(await host.ok('apply -', { input: THREE })).toBe(`modify ${B} ${INTEL}\n`);
  expect(await host.ok('list -d --dumpjson')).toBe(THREE);
});

test('shows progress on a terminal, and nowhere else', async () => {
  const host = new TestHost();
  host.write('f', THREE);
  const { stdout } = await host.shell("script -qec 'mdevctl apply f' /dev/null");
  expect(stdout).toContain(`[4/5] start ${A} on ${INTEL}\r\x1b[Kstart ${A}`);
  expect((await host.run('apply - --prune', { input: '[]' })).stderr).toBe('');
});

describe('--prune', () => {
  test('stops and undefines what is not named, and leaves transient devices', async () => {
    const host = await appliedHost();
    await host.ok(`start -u ${D} -p matrix -t ${AP}`);
    await host.ok(`start -u ${B} -p ${NVIDIA} -t nvidia-222`);
    expect(await host.ok('apply -', { input: '[]' })).toBe('');
    await host.ok('apply - --prune', { input: '[]' });
    expect([await host.ok('list -d'), host.running()]).toEqual(['', [B, D]]);
  });

  test.each(['nvidia-234', 'nvidia-222'])('makes room first, for a device of type %s', async (type) => {
    const host = await appliedHost(under(NVIDIA, { [A]: auto('nvidia-234') }));
    const input = under(NVIDIA, { [B]: auto(type) });
    expect(await host.refused('apply -', { input })).toContain('too few instances');
    await host.ok('apply - --prune', { input });
    expect(host.running()).toEqual([B]);
  });

  test('moves a running device to another parent, which nothing else does', async () => {
    const host = await appliedHost(under('matrix', { [A]: auto() }));
    const input = under(NVIDIA, { [A]: auto('nvidia-222') });
    expect((await host.run('apply -', { input })).stderr).toContain('it is running on matrix');
    await host.ok('apply - --prune', { input });
    expect(await host.ok('list')).toBe(`${A} ${NVIDIA} nvidia-222 auto (defined)\n`);
  });

  test('removes a corrupt file only when forced', async () => {
    const host = new TestHost();
    host.store(A, 'matrix', '{');
    expect(await host.refused('apply - --prune', { input: '[]' })).toContain('--force');
    expect(await host.ok('apply - --prune --force', { input: '[]' })).toBe(`undefine ${A} matrix\n`);
  });
});

test.each([
  ['an empty file', '', 'empty'],
  ['a bare definition', auto(), 'unknown key "mdev_type"'],
  ['a bad UUID', under('matrix', { nope: auto() }), 'not a UUID'],
  ['a bad parent', under('../x', { [A]: auto() }), 'cannot be a parent'],
  ['a bad last entry', under('matrix', { [A]: auto(), [B]: definition(AP, 'never') }), `${B} on matrix: "start"`],
  ['a UUID given twice', under('matrix', { [A]: auto(), [A.toUpperCase()]: auto() }), 'twice'],
  [
    'a parent given twice in one object',
    `[{"matrix": [{"${A}": ${JSON.stringify(auto())}}],\n"matrix": []}]`,
    'line 2',
  ],
  ['an unknown type', under('matrix', { [A]: auto(), [B]: definition('t') }), 'does not offer the type t'],
  ['too few instances', under(NVIDIA, { [A]: auto('nvidia-234'), [B]: auto('nvidia-234') }), 'too few'],
  [
    'one UUID to start twice',
    [...under('matrix', { [A]: auto() }), ...under(NVIDIA, { [A]: auto('nvidia-222') })],
    'only once',
  ],
])('refuses %s before any script runs', async (_, input, message) => {
  const host = new TestHost();
  host.store(D);
  host.script('s');
  expect(await host.refused('apply - --prune', { input })).toContain(message);
  expect(host.takeCalls()).toEqual([]);
});

describe('after a failed step', () => {
  const failing = under('matrix', { [A]: auto(), [B]: auto(AP, [{ assign_adapter: 'bad' }]) });

  test('earlier steps are undone in reverse through their scripts, down to the bytes, modes and links', async () => {
    const host = await appliedHost(under(NVIDIA, { [C]: auto('nvidia-231', [{ 'nvidia/vgpu_params': 'x=1' }]) }));
    chmodSync(host.store(A, 'matrix', `\ufeff{"start":"MANUAL","mdev_type":"${AP}","owner":"x"}`), 0o600);
    symlinkSync(host.write('shared.json', definition()), host.path(`etc/mdevctl.d/matrix/${D.toUpperCase()}`));
    host.script('s');
    const before = host.snapshot();
    const { status, stderr } = await host.run('apply - --prune', { input: failing });
    expect([status, host.snapshot()]).toEqual([1, before]);
    expect(stderr).toMatch(new RegExp(`cannot start ${B}[^]*the host is as it was`));
    const actions = host.takeTrace().flatMap((call) => /pre\/(.*)/.exec(call)?.[1] ?? []);
    expect(actions.join(' ')).toBe(
      'stop undefine undefine modify define start start stop undefine modify define define start',
    );
  });

  test('a half-configured device that cannot be removed is reported as a change that remains', async () => {
    const host = new TestHost();
    host.store(B, 'matrix', failing[0].matrix[1][B]);
    const hook = withFsHook({ match: `^rm .*bus/mdev/devices/${B}`, at: 1, error: 'EBUSY' });
    const { stdout, stderr } = await host.run('apply - --dumpjson', { input: failing, ...hook });
    expect(stderr).toMatch(/refused the value "bad".*left half configured/);
    expect([JSON.parse(stdout).changes, host.running()]).toEqual([
      [{ action: 'start', uuid: B, parent: 'matrix' }],
      [B],
    ]);
  });

  test('another run does not take the state that is about to be undone for its own', async () => {
    const host = new TestHost();
    host.script('s', { 'pre/define': `[ "\${10}" != ${B} ] || { ${PAUSE}; exit 1; }` });
    host.run('apply -', { input: under('matrix', { [A]: definition(), [B]: definition() }) });
    await reached(host);
    const second = host.run('apply -', { input: under('matrix', { [A]: definition() }) });
    await until(() => second.printed.stderr.includes('Waiting') || second.child.exitCode !== null);
    letGo(host);
    expect([(await second).stdout, host.stored(A)]).toEqual([`define ${A} matrix\n`, definition()]);
  });

  test('what cannot be undone is reported, and the rest is undone', async () => {
    const host = new TestHost();
    host.script('s', { 'pre/stop': 'exit 1' });
    const { status, stdout, stderr } = await host.run('apply - --dumpjson', { input: failing });
    expect(status).toBe(1);
    expect(stderr).toContain(`1 change could not be undone: start ${A} matrix`);
    expect(JSON.parse(stdout)).toEqual({
      changed: true,
      changes: [{ action: 'start', uuid: A, parent: 'matrix' }],
      warnings: [],
    });
    expect([host.stored(A), host.stored(B), host.running()]).toEqual([undefined, undefined, [A]]);
  });

  test.each(['exit 1', 'kill -9 $$'])(
    'files go back though a script does `%s` at each step of the undoing',
    async (refusal) => {
      const host = new TestHost();
      host.store(A);
      host.store(C);
      host.script('s', { ...versioned(), 'pre/start': 'mkdir flags; exit 1', 'pre/*': `[ ! -d flags ] || ${refusal}` });
      const before = host.snapshot();
      const { status } = await host.run('apply - --prune', { input: failing });
      expect([status, host.snapshot()]).toEqual([1, before]);
    },
  );
});

test('--force overrides vetoes', async () => {
  const host = new TestHost();
  host.script('s', { 'pre/*': 'exit 1' });
  await host.refused('apply -', { input: THREE });
  expect(linesOf(await host.ok('apply - --force', { input: THREE }))).toEqual(THREE_PLAN);
});

test.each(['INT', 'TERM'])('SIG%s undoes the run', async (signal) => {
  const host = new TestHost();
  host.script('s', { 'post/start': `kill -${signal} $PPID` });
  const before = host.snapshot();
  const { status, stderr } = await host.run('apply -', { input: THREE });
  expect([status, host.snapshot()]).toEqual([1, before]);
  expect(stderr).toContain(`interrupted by SIG${signal}`);
});

test('after SIGKILL at any change, a second run finishes the job', async () => {
  const input = under('matrix', { [A]: auto(AP, [{ assign_adapter: '5' }, { assign_domain: '6' }]) });
  const finished = (await appliedHost(input)).snapshot();
  let kills = 0;
  for (; ; kills++) {
    const host = new TestHost();
    const hook = withFsHook({ match: '^(rename|symlink|appendFile|unlink)', at: kills + 1, signal: 'SIGKILL' });
    if ((await host.run('apply -', { input, ...hook })).status === 0) break;
    await host.ok('apply -', { input });
    expect(await host.ok('list')).toBe(`${A} matrix ${AP} auto (defined)\n`);
    expect(host.snapshot()).toEqual(finished);
  }
  expect(kills).toBeGreaterThan(6);
});

test('a new start mode alone needs no restart', async () => {
  const host = await appliedHost(under('matrix', { [A]: auto() }));
  expect(await host.ok('apply -', { input: under('matrix', { [A]: definition() }) })).toBe(`modify ${A} matrix\n`);
});

describe('a vetoed step', () => {
  const needs = (uuid, other) => `[ "\${10}" != ${uuid} ] || [ -e etc/mdevctl.d/matrix/${other} ] || exit 1`;

  test('is tried again after the others, and the steps that depend on it wait', async () => {
    const host = new TestHost();
    host.script('s', { 'pre/define': `${needs(A, B)}; ${needs(B, C)}` });
    const { stdout, stderr } = await host.run('apply -', {
      input: under('matrix', { [A]: auto(), [B]: auto(), [C]: auto() }),
    });
    expect([linesOf(stdout), stderr]).toEqual([
      [C, B, A].flatMap((uuid) => [`define ${uuid} matrix`, `start ${uuid} matrix`]),
      [B, A]
        .map((uuid) => `The define of ${uuid} on matrix was refused at first, and passed once other steps were done\n`)
        .join(''),
    ]);
  });

  test('may be the stop that makes room for a start', async () => {
    const host = await appliedHost(under(NVIDIA, { [A]: auto('nvidia-234') }));
    host.script('s', { 'pre/stop': `[ -e etc/mdevctl.d/${NVIDIA}/${B} ]` });
    await host.ok('apply - --prune', { input: under(NVIDIA, { [B]: auto('nvidia-234') }) });
    expect(host.running()).toEqual([B]);
  });

  test('fails the run once none gets through', async () => {
    const host = new TestHost();
    host.script('s', { 'pre/define': `${needs(A, B)}; ${needs(B, A)}` });
    const stderr = await host.refused('apply -', { input: under('matrix', { [A]: auto(), [B]: auto() }) });
    expect([stderr.match(/cannot define \w+/g).length, host.takeTrace()]).toEqual([
      2,
      ['s pre/define', 's pre/define'],
    ]);
  });
});

test.each([
  ['echo \'[{"assign_adapter": "7"}]\'', '7\n'],
  ["echo '[{}]'", ''],
  [':', '5\n'],
  ['exit 1', '5\n'],
])('an undone stop gives a device the attributes that `%s` reports', async (reply, adapters) => {
  const host = new TestHost();
  host.store(A, 'matrix', auto(undefined, [{ assign_adapter: '5' }]));
  await host.ok(`start -u ${A}`);
  host.script('s', { 'get/attributes': reply, 'pre/undefine': 'exit 1' });
  expect((await host.run('apply - --prune', { input: [] })).stderr).toContain('the host is as it was');
  expect(host.read(`sys/bus/mdev/devices/${A}/assign_adapter`)).toBe(adapters);
});
