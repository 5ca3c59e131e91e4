import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { A, AP, B, CALLOUTS, definition, fixture, NVIDIA, TestHost, versioned } from '../support/host';

const DEFINE = `define -u ${A} -p matrix -t ${AP}`;

test('scripts get exactly these arguments and this input', async () => {
  const host = new TestHost();
  host.script('s');
  host.notifier('n');
  await host.ok(DEFINE);
  const args = (event, action, state) => `-t ${AP} -e ${event} -a ${action} -s ${state} -u ${A} -p matrix`;
  const compact = `{"mdev_type":"${AP}","start":"manual","attrs":[]}`;
  expect(host.takeCalls().map((call) => [call.args, call.input])).toEqual([
    [
      args('get', 'capabilities', 'none'),
      '{"provides":{"version":2,"actions":["start","stop","define","undefine","modify","attributes","capabilities"],"events":["pre","post","notify","get","live"]}}',
    ],
    [args('pre', 'define', 'none'), compact],
    [args('post', 'define', 'success'), compact],
    [args('notify', 'define', 'success'), ''],
  ]);
});

describe.each([
  ['an unversioned', {}],
  ['a versioned', versioned()],
])('%s callout', (_, capabilities) => {
  test('vetoes each command, unless it is forced', async () => {
    const host = new TestHost();
    host.script('s', { ...capabilities, 'pre/*': 'echo not today >&2; echo chatter; exit 1' });
    host.notifier('n', { '*': 'echo noise; echo noise >&2; exit 1' });
    for (const words of [DEFINE, `modify -u ${A} -a`, `start -u ${A}`, `stop -u ${A}`, `undefine -u ${A}`]) {
      const [action] = words.split(' ');
      const stderr = await host.refused(words);
      expect(stderr).toMatch(/^s: not today\n[^]*--force/);
      expect(stderr).not.toMatch(/chatter|noise/);
      expect(host.takeTrace()).toEqual([`s pre/${action}`, `n notify/${action}`]);
      expect(await host.ok(`${words} -f`)).toBe('');
      expect(host.takeTrace()).toEqual([`s pre/${action}`, `s post/${action}/success`, `n notify/${action}/success`]);
    }
  });

  test('cannot fail a command in post', async () => {
    const host = new TestHost();
    host.script('s', { ...capabilities, 'post/*': 'exit 1' });
    expect(await host.run(DEFINE)).toEqual({ status: 0, stdout: '', stderr: '' });
  });
});

test('unversioned callouts are tried by the bytes of their names, the deprecated directory second', async () => {
  const host = new TestHost();
  for (const name of ['10', '9', 'Z']) host.script(name, { '*': 'echo not mine >&2; exit 2' });
  for (const name of ['0', '1']) host.script(name, {}, 'etc/mdevctl.d/scripts.d/callouts');
  expect((await host.run(DEFINE)).stderr).toBe('');
  const tried = ['10', '9', 'Z', '0'].map((name) => `${name} pre/define`);
  expect(host.takeTrace()).toEqual([...tried, '0 post/define/success']);
});

test('a versioned callout outranks earlier ones, and is asked once per parent and type', async () => {
  const host = new TestHost();
  for (const uuid of [A, B]) await host.ok(`start -u ${uuid} -p matrix -t ${AP}`);
  await host.ok(`start -p ${NVIDIA} -t nvidia-222`);
  host.script('a');
  host.script('b', versioned());
  await host.ok('list');
  expect(
    host
      .takeCalls()
      .map(({ summary }) => summary.replace(/ get\/(.{3}).*/, ' $1'))
      .sort(),
  ).toEqual(['a cap', 'a cap', 'b att', 'b att', 'b att', 'b cap', 'b cap']);
});

test('what a versioned callout does not list is refused without running it', async () => {
  const host = new TestHost();
  host.script('s', versioned({ actions: ['start', 'teleport'] }));
  expect(await host.refused(DEFINE)).toMatch(/unknown capability "teleport"[^]*does not support the action "define"/);
  await host.ok(`${DEFINE} --force`);
  expect(host.takeTrace()).toEqual([]);
});

test('death by a signal is a veto from a versioned callout, and a warning about an unversioned one', async () => {
  const host = new TestHost();
  host.script('s', { ...versioned(), 'pre/*': 'kill -KILL $$' });
  expect(await host.refused(DEFINE)).toContain('killed by SIGKILL');
  host.script('s', { 'pre/*': 'kill -KILL $$' });
  expect(await host.run(DEFINE)).toMatchObject({ status: 0, stderr: expect.stringContaining('killed by SIGKILL') });
});

test.each([
  ['#!/bin/sh\nexit 1', 0o644],
  ['exit 1', 0o755],
  ['#!/bin/sh\r\nexit 1\r\n', 0o755],
  ['#!/no/such/shell\nexit 1', 0o755],
])('the file %j, which cannot be executed, is passed over', async (text, mode) => {
  const host = new TestHost();
  host.write(`${CALLOUTS}/a`, text, mode);
  host.write(`${CALLOUTS}/b/directory`, '');
  host.script('s');
  await host.ok(DEFINE);
  expect(host.takeTrace()).toEqual(['s pre/define', 's post/define/success']);
});

describe('attributes', () => {
  async function hostAnswering(reply) {
    const host = new TestHost();
    await host.ok(`start -u ${A} -p matrix -t ${AP}`);
    host.script('s', { 'get/attributes': reply });
    return host;
  }

  test.each([':', "echo '[]'", "printf ' [{}]\\n\\0\\0'"])('`%s` means none', async (reply) => {
    const host = await hostAnswering(reply);
    await host.ok(`define -u ${A}`);
    expect(host.stored(A)).toEqual(definition());
  });

  test.each(['exit 1', 'echo nonsense', `echo '[{"../x":"1"}]'`])('`%s` stops define, but not list', async (reply) => {
    const host = await hostAnswering(reply);
    await host.refused(`define -u ${A}`);
    expect(host.takeTrace().at(-1)).toBe('s post/define/failure');
    const stderr = expect.stringContaining('cannot get the attributes');
    expect(await host.run('list -v')).toEqual({ status: 0, stdout: `${A} matrix ${AP} manual\n`, stderr });
  });
});

test("a callout with ap-check's habits gets its lock back, after a failure too", async () => {
  const host = new TestHost();
  host.write(`${CALLOUTS}/ap`, readFileSync(fixture('scripts/strict-locker')), 0o755);
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  await host.refused(`start -u ${A} -p matrix -t ${AP}`);
  await host.ok(`define -u ${A}`);
  expect([host.stored(A).attrs, host.exists('run/ap.lock')]).toEqual([[{ assign_adapter: '7' }], false]);
});
