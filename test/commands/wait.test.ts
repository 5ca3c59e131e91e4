import { expect, test } from 'vitest';
import { gpuFile } from '../support/gpus';
import { A, A10, auto, B, C, L40S, TestHost, until } from '../support/host';

test('ends as soon as the auto devices and stored GPUs are up, and starts nothing itself', async () => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${L40S},${A10} 8Q=1`);
  host.reboot();
  host.store(A, 'matrix', auto());
  const waiting = host.run('wait');
  await until(() => waiting.printed.stderr.includes('Waiting up to 120 s'));
  await host.ok(`start -u ${A}`);
  await host.ok(`gpu start -p ${A10}`);
  expect(await host.refused('wait --timeout 1')).toMatch(
    new RegExp(`not up after the limit of 1 s: the GPU ${L40S}\n`),
  );
  expect(waiting.child.exitCode).toBe(null);
  await host.ok('gpu start');
  expect((await waiting).status).toBe(0);
});

test('does not wait for what nothing will start, and then names the GPUs among that', async () => {
  const host = new TestHost();
  host.store(A);
  host.store(B, 'matrix', '{');
  await host.ok('wait');
  host.write(gpuFile(L40S), '{');
  host.write(gpuFile(A10), { model: '10de:0001', functions: 8, parents: ['0000:81:00.4'], vgpus: [] });
  host.store(C, '0000:81:00.4', auto());
  const stderr = await host.refused('wait');
  expect([stderr.includes('Waiting'), stderr.includes(L40S), stderr.includes(`${A10} is stored as the model`)]).toEqual(
    [false, true, true],
  );
});

test('calls nvidia-smi only once sysfs shows all to be up', async () => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${L40S},${A10} --mixed 8Q=1`);
  const asked = async () =>
    (await host.run('wait --timeout 0', { env: { MDEVCTL_LOG: 'debug' } })).stderr.includes('nvidia-smi');
  expect(await asked()).toBe(true);
  await host.ok(`gpu release ${host.running()[0]}`);
  expect(await asked()).toBe(false);
});

test('waits for the attributes too', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', auto());
  await host.ok(`start -u ${A}`);
  await host.ok('wait --timeout 0');
  host.write(`run/mdevctl/${A}.starting`, '');
  expect(await host.refused('wait --timeout 0')).toContain(A);
});
