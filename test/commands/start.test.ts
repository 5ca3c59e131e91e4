import { expect, test } from 'vitest';
import { A, AP, B, definition, INTEL, NVIDIA, TestHost } from '../support/host';

test('starts a definition, with its attributes in order', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [{ assign_adapter: '6' }, { assign_adapter: '0x05' }]));
  expect(await host.ok(`start -u ${A}`)).toBe('');
  expect(host.read(`sys/bus/mdev/devices/${A}/assign_adapter`)).toBe('6\n0x05\n');
  expect(await host.refused(`start -u ${A}`)).toContain('Device already exists');
});

test('starts a transient device, and prints only a UUID that it made', async () => {
  const host = new TestHost();
  const uuid = (await host.ok(`start -p ${NVIDIA} -t GRID_T4-1B`)).trim();
  expect(await host.ok('list')).toBe(`${uuid} ${NVIDIA} nvidia-222 manual\n`);
  expect(await host.ok('list -d')).toBe('');
  expect(await host.refused(`start -u ${uuid} -p matrix -t ${AP}`)).toContain('Device exists under different parent');
});

test('--jsonfile ignores definitions', async () => {
  const host = new TestHost();
  host.store(A, NVIDIA, 'corrupt');
  await host.ok(`start -u ${A} -p ${NVIDIA} --jsonfile -`, { input: definition('nvidia-231') });
  expect(await host.ok('list')).toContain('nvidia-231');
});

test.each([
  [`-u ${A}`, 'several parents'],
  [`-u ${A} -p matrix -t other`, `defined with the type ${AP}`],
  [`-u ${B}`, 'not defined'],
  [`-u ${B} -t ${AP}`, '--parent'],
  ['-p matrix', 'no type'],
  ['-p nowhere -t t', `${INTEL}, ${NVIDIA}, matrix`],
  [`-p ${NVIDIA.toUpperCase()} -t nvidia-222`, `Did you mean ${NVIDIA}`],
  [`-p ${NVIDIA} -t t`, 'nvidia-222 (GRID T4-1B), nvidia-231'],
])('refuses start %s', async (words, message) => {
  const host = new TestHost();
  host.store(A);
  host.store(A, INTEL);
  expect(await host.refused(`start ${words}`)).toContain(message);
});

test('names who holds the instances', async () => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p ${NVIDIA} -t nvidia-222`);
  expect(await host.refused(`start -p ${NVIDIA} -t nvidia-234`)).toContain(`${A} (nvidia-222)`);
});

test.each([
  [{ assign_domain: 'x' }, /refused the value "x" for the attribute "assign_domain"[^]*dmesg/],
  [{ nope: '1' }, /no writable attribute "nope"/],
])('removes the device again when %j fails', async (attribute, message) => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [{ assign_adapter: '5' }, attribute]));
  host.script('s');
  expect(await host.refused(`start -u ${A}`)).toMatch(message);
  expect(host.takeTrace()).toEqual(['s pre/start', 's post/start/failure']);
});

test.each([
  [`-p ${NVIDIA} -t nvidia-222`, 'Device already exists'],
  ['', 'Device already exists'],
  [`-p ${NVIDIA} -t nvidia-231`, 'Device exists with different type'],
  ['-t nvidia-231', 'Device exists with different type'],
  [`-p matrix -t ${AP}`, 'Device exists under different parent'],
  ['-p matrix', 'Device exists under different parent'],
])('a running UUID with `%s` gets the one phrase "%s"', async (words, phrase) => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p ${NVIDIA} -t nvidia-222`);
  expect((await host.refused(`start -u ${A} ${words}`)).match(/Device [^:]*/g)).toEqual([phrase]);
});
