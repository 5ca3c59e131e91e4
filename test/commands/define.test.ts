import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, C, definition, fixture, INTEL, NVIDIA, TestHost } from '../support/host';

test("writes upstream's format, and prints nothing for a given UUID", async () => {
  const host = new TestHost();
  const file = fixture('definitions/clean.json');
  expect(await host.run(['define', '-u', A, '-p', 'matrix', '--jsonfile', file])).toEqual({
    status: 0,
    stdout: '',
    stderr: '',
  });
  expect(host.read(`etc/mdevctl.d/matrix/${A}`)).toBe(readFileSync(file, 'utf8'));
  expect(host.running()).toEqual([]);
});

test('prints a UUID that it made', async () => {
  const host = new TestHost();
  const printed = await host.ok(`define -p matrix -t ${AP} --auto`);
  expect(printed).toMatch(/^[0-9a-f-]{36}\n$/);
  expect(host.stored(printed.trim())).toEqual(definition(AP, 'auto'));
});

test('never overwrites, even when forced, but allows the UUID under another parent', async () => {
  const host = new TestHost();
  host.store(A.toUpperCase());
  expect(await host.refused(`define -u ${A} -p matrix -t other --force`)).toContain('already defined');
  await host.ok(`define -u ${A} -p ${NVIDIA} -t nvidia-222`);
});

test("takes a running device's parent and type, and its callout's attributes", async () => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  host.script('s', { 'get/attributes': `echo '[{"assign_adapter":"7"}]'` });
  expect(await host.refused(`define -u ${A} -t ${AP}`)).toContain('no parent');
  await host.ok(`define -u ${A} -a`);
  expect(host.stored(A)).toEqual(definition(AP, 'auto', [{ assign_adapter: '7' }]));
  expect(host.takeTrace()).toEqual(['s pre/define', 's get/attributes', 's post/define/success']);
});

test.each([
  [`-u ${A}`, 'no parent'],
  ['-p matrix', 'no type'],
  ['-p matrix -t ../t', 'cannot be a type'],
  ['-p matrix --jsonfile absent', 'no such file'],
  ['-p matrix --jsonfile etc', 'directory'],
])('refuses define %s', async (words, message) => {
  expect(await new TestHost().refused(`define ${words}`)).toContain(message);
});

test.each([
  ['0000:99:00.0', 'not present'],
  [NVIDIA.toUpperCase(), `Did you mean ${NVIDIA}`],
  [INTEL, 'i915-GVTg_V5_4, i915-GVTg_V5_8'],
])('stores a definition that %s cannot run, with a warning', async (parent, warning) => {
  const host = new TestHost();
  const result = await host.run(`define -u ${A} -p ${parent} -t nvidia-222`);
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining(warning) });
  expect(host.stored(A, parent)).toEqual(definition('nvidia-222'));
});

test("stores the id for a type's unique name", async () => {
  const host = new TestHost();
  const name = (id, text) => host.write(`sys/class/mdev_bus/${NVIDIA}/mdev_supported_types/${id}/name`, text);
  const typeFor = async (text) =>
    host.stored((await host.ok(['define', '-p', NVIDIA, '-t', text])).trim(), NVIDIA).mdev_type;
  expect(await typeFor('GRID T4-2Q')).toBe('nvidia-231');
  expect(await typeFor('GRID_T4-2Q')).toBe('nvidia-231');
  name('nvidia-222', 'I/O subchannel');
  expect(await typeFor('I/O subchannel')).toBe('nvidia-222');
  name('nvidia-222', 'GRID T4-2Q');
  expect(await host.refused(`define -p ${NVIDIA} -t GRID_T4-2Q`)).toContain('nvidia-222 (GRID T4-2Q), nvidia-231');
});

test('creates missing directories', async () => {
  const host = new TestHost({ simulated: false });
  await host.ok(`define -u ${A} -p matrix -t ${AP}`);
  expect(host.stored(A)).toEqual(definition());
});

test('tells a user without the right to be root', async () => {
  const host = new TestHost();
  await host.shell('chmod 500 run/mdevctl');
  const result = await host.runUnprivileged(`define -p matrix -t ${AP}`);
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('as root') });
});

test('--start starts the device too, and stores nothing if that fails', async () => {
  const host = new TestHost();
  const words = `define -p ${NVIDIA} -t t4-16q --auto --start`;
  const uuid = (await host.ok(words)).trim();
  expect(await host.ok('list')).toBe(`${uuid} ${NVIDIA} nvidia-234 auto (defined)\n`);
  expect(await host.refused(words)).toContain('no available instances');
});

test('--start leaves a device alone that runs already', async () => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  await host.ok(`define -u ${A} --start`);
  expect([host.stored(A), host.running()]).toEqual([definition(), [A]]);
});

test('--all defines what runs without a definition, with its attributes, and carries on past a veto', async () => {
  const host = new TestHost();
  for (const uuid of [A, B, C]) await host.ok(`start -u ${uuid} -p matrix -t ${AP}`);
  host.store(B);
  host.script('s', { 'pre/define': `[ "\${10}" != ${A} ]`, 'get/attributes': `echo '[{"assign_adapter": "5"}]'` });
  await host.ok(`define --all -p ${NVIDIA}`);
  expect(await host.run('define --all --auto')).toMatchObject({ status: 1, stdout: '' });
  expect([A, B, C].map((uuid) => host.stored(uuid))).toEqual([
    undefined,
    definition(),
    definition(AP, 'auto', [{ assign_adapter: '5' }]),
  ]);
});

test('--all shows `pre` the attributes that will be stored, and -u keeps the order of upstream', async () => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  host.script('s', { 'get/attributes': `echo '[{"assign_adapter": "7"}]'`, 'pre/define': 'exit 1' });
  await host.refused('define --all --auto');
  expect(host.takeCalls().slice(1)).toMatchObject([
    { summary: 's get/attributes/none' },
    { input: expect.stringContaining('"7"') },
  ]);
  await host.refused(`define -u ${A}`);
  expect(host.takeTrace()).toEqual(['s pre/define']);
});
