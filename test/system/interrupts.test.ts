import { expect, test } from 'vitest';
import { A, AP, definition, letGo, PAUSE, reached, TestHost, until, withFsHook } from '../support/host';

const FAILED_START = ['s pre/start', 's post/start/failure', 'n notify/start/failure'];

function hostWith(replies) {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [{ assign_adapter: '5' }, { assign_domain: '6' }]));
  host.script('s', replies);
  host.notifier('n');
  return host;
}

test.each(['INT', 'TERM', 'HUP'])('SIG%s as pre succeeds skips the action, and runs post', async (signal) => {
  const host = hostWith({ 'pre/*': `kill -${signal} $PPID` });
  expect(await host.refused(`start -u ${A}`)).toContain(`interrupted by SIG${signal}`);
  expect(host.takeTrace()).toEqual(FAILED_START);
});

test.each([1, 2])('a signal at attribute %i removes the half-configured device', async (at) => {
  const host = hostWith({});
  await host.refused(`start -u ${A}`, withFsHook({ match: '^appendFile', at, signal: 'SIGTERM' }));
  expect([host.takeTrace(), host.running()]).toEqual([FAILED_START, []]);
});

test('Ctrl-C, which goes to the whole process group, lets pre finish', async () => {
  const host = hostWith({ 'pre/*': PAUSE });
  const start = host.run(`start -u ${A}`, { detached: true });
  await reached(host);
  process.kill(-start.child.pid, 'SIGINT');
  letGo(host);
  expect([(await start).status, host.takeTrace()]).toEqual([1, FAILED_START]);
});

test('a signal ends a pre that hangs, and --force does not carry on from there', async () => {
  const host = hostWith({ 'pre/*': 'kill -TERM $PPID; sleep 1000' });
  expect(await host.refused(`start -u ${A} --force`)).toContain('interrupted');
  expect(host.takeTrace()).toEqual(['s pre/start', 'n notify/start']);
});

test('a signal after the action does not make it a failure', async () => {
  const host = hostWith({ 'post/*': 'kill -TERM $PPID' });
  await host.ok(`start -u ${A}`);
  expect([host.takeTrace().at(-1), host.running()]).toEqual(['n notify/start/success', [A]]);
});

test('a signal ends a wait for a lock', async () => {
  const host = hostWith({ 'pre/*': PAUSE });
  host.run(`start -u ${A}`);
  await reached(host);
  const waiter = host.run(`undefine -u ${A}`);
  await until(() => waiter.printed.stderr.includes('Waiting'));
  waiter.child.kill('SIGTERM');
  expect(await waiter).toMatchObject({ status: 1, stderr: expect.stringContaining('interrupted') });
});

test.each([`start -u ${A}`, 'start-parent-mdevs matrix'])(
  '`%s` mends a start that SIGKILL cut short',
  async (words) => {
    const host = hostWith({});
    await host.ok(`modify -u ${A} -a`);
    await host.run(`start -u ${A}`, withFsHook({ match: '^appendFile', at: 2, signal: 'SIGKILL' }));
    expect(await host.run(words)).toMatchObject({ status: 0, stderr: expect.stringContaining('half configured') });
    expect(['adapter', 'domain'].map((name) => host.read(`sys/bus/mdev/devices/${A}/assign_${name}`))).toEqual([
      '5\n',
      '6\n',
    ]);
  },
);
