import { renameSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, C, D, definition, NVIDIA, TestHost, until } from '../support/host';

const auto = definition(AP, 'auto');

test("starts a parent's auto devices, warns of each failure and exits 0", async () => {
  const host = new TestHost();
  host.store(A, 'matrix', definition('unknown', 'auto'));
  host.store(B, 'matrix', auto);
  host.store(C);
  host.store(D, 'matrix', '');
  host.store(C, NVIDIA, definition('nvidia-222', 'auto'));
  const { status, stderr } = await host.run('start-parent-mdevs matrix');
  expect([status, host.running()]).toEqual([0, [B]]);
  expect(stderr).toContain(`Warning: cannot start ${A}`);
  expect(stderr).toContain(`matrix/${D}`);
});

test('passes over running devices without scripts', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', auto);
  await host.ok(`start -u ${A}`);
  host.script('s');
  expect(await host.run('start-parent-mdevs matrix')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(host.takeCalls()).toEqual([]);
});

test('--wait starts a device once its parent appears', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', auto);
  renameSync(host.path('sys/class/mdev_bus/matrix'), host.path('sys/class/away'));
  const waiting = host.run('start-parent-mdevs matrix --wait 100');
  await until(() => waiting.printed.stderr.includes('Waiting'));
  renameSync(host.path('sys/class/away'), host.path('sys/class/mdev_bus/matrix'));
  expect([(await waiting).status, host.running()]).toEqual([0, [A]]);
});

test('--wait exits 1 in the end, and gives the reason once', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', auto);
  host.script('s', { 'pre/*': 'echo not yet >&2; exit 1' });
  const stderr = await host.refused('start-parent-mdevs matrix --wait 3');
  expect(host.takeTrace().length).toBeGreaterThan(1);
  expect(stderr.match(/not yet|exit status 1/g)).toEqual(['not yet', 'exit status 1']);
});

test('--wait heeds what the administrator does meanwhile', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', auto);
  host.store(B, 'matrix', definition('unknown', 'auto'));
  const waiting = host.run('start-parent-mdevs matrix --wait 100');
  await until(() => waiting.printed.stderr.includes('Waiting'));
  await host.ok(`stop -u ${A}`);
  await host.ok(`modify -u ${B} -t ${AP}`);
  expect([(await waiting).status, host.running()]).toEqual([0, [B]]);
});
