import { chmodSync, existsSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { isSandbox } from '../../src/sandbox/sandbox';
import { A, AP, INTEL, TestHost } from '../support/host';

vi.mock('node:fs', async (original) => {
  const fs = await original();
  return { ...fs, existsSync: vi.fn(fs.existsSync) };
});

test('prints a line that selects the host, whatever its name', async () => {
  const host = new TestHost({ simulated: false });
  const { stdout } = await host.shell(
    `eval "$(mdevctl sandbox "it's \\$new/host")" && mdevctl types | grep -c '^[^ ]'`,
  );
  expect([stdout, host.exists("it's $new/host/.mdevctl-sandbox")]).toEqual(['3\n', true]);
});

test.each(['.', 'file'])('refuses %s, which is not an empty directory', async (name) => {
  const host = new TestHost({ simulated: false });
  host.write('file', 'precious');
  expect(await host.refused(`sandbox ${name}`)).toContain('new or empty directory');
});

test('takes a device through its life without root', async () => {
  const host = new TestHost({ simulated: false });
  chmodSync(host.root, 0o777);
  for (const words of [
    'sandbox .',
    `start -u ${A} -p matrix -t ${AP}`,
    `define -u ${A}`,
    `stop -u ${A}`,
    `undefine -u ${A}`,
  ]) {
    expect(await host.runUnprivileged(words)).toMatchObject({ status: 0, stderr: '' });
  }
});

test('instances run out, and come back', async () => {
  const host = new TestHost();
  const start = `start -p ${INTEL} -t i915-GVTg_V5_4`;
  const [first] = [await host.ok(start), await host.ok(start)];
  expect(await host.refused(`start -p ${INTEL} -t i915-GVTg_V5_8`)).toContain('no available instances');
  await host.ok(`stop -u ${first.trim()}`);
  await host.ok(start);
});

test('--gpus gives just those cards, up to a limit', async () => {
  const host = new TestHost({ simulated: false });
  await host.ok('sandbox . --gpus t4=1,RTX-PRO-6000=2');
  expect(JSON.parse(await host.ok('gpu list --dumpjson')).map(({ memory }) => memory.total_mib / 1024)).toEqual([
    16, 96, 96,
  ]);
  for (const gpus of ['T4=60,A10=41', 'T5=1', 'T4'])
    expect((await host.run(`sandbox new --gpus ${gpus}`)).status).toBe(2);
});

test('a marker never applies to /', () => {
  const host = new TestHost({ simulated: false });
  const withMarker = (root) => vi.mocked(existsSync).mockReturnValueOnce(true) && isSandbox(root);
  expect([host.root, '/', '/proc/self/root'].map(withMarker)).toEqual([true, false, false]);
});
