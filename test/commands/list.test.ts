import { mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, C, D, definition, fixture, INTEL, numbered, NVIDIA, TestHost, withFsHook } from '../support/host';

async function populatedHost() {
  const host = new TestHost();
  await host.ok(['apply', fixture('hosts/three-devices.json')]);
  return host;
}

test('lists definitions as text and as JSON', async () => {
  const host = await populatedHost();
  expect(await host.ok('list -dv')).toBe(readFileSync(fixture('hosts/three-devices.txt'), 'utf8'));
  expect(await host.ok('list -d --dumpjson')).toBe(readFileSync(fixture('hosts/three-devices.json'), 'utf8'));
  expect((await host.spawn('lsmdev', ['-dv'])).stdout).toBe(await host.ok('list -dv'));
});

test("shows a running device with the kernel's type, the definition's start mode and the callout's attributes", async () => {
  const host = await populatedHost();
  await host.ok(`start -u ${D} -p ${NVIDIA} -t nvidia-222`);
  host.store(A, INTEL, definition('changed', 'auto'));
  host.script('s', { 'get/attributes': `[ "$2" != ${AP} ] || echo '[{"live":"1"}]'` });
  expect((await host.ok('list -v')).split('\n')).toEqual([
    `${A} ${INTEL} i915-GVTg_V5_4 auto (defined)`,
    `${D} ${NVIDIA} nvidia-222 manual`,
    `${C} matrix ${AP} auto (defined)`,
    '  Attrs:',
    '    @{0}: {"live":"1"}',
    '',
  ]);
  expect(await host.ok(`list -d -u ${A}`)).toBe(`${A} ${INTEL} changed auto\n`);
  expect(await host.ok(`list -p ${NVIDIA}`)).toBe(`${D} ${NVIDIA} nvidia-222 manual\n`);
});

test('-u prints a bare definition only for a single match', async () => {
  const host = new TestHost();
  const json = async () => JSON.parse(await host.ok(`list -d -u ${A} --dumpjson`));
  expect(await json()).toEqual([]);
  host.store(A);
  expect(await json()).toEqual(definition());
  host.store(A, 'other');
  expect(await json()).toEqual([{ matrix: [{ [A]: definition() }], other: [{ [A]: definition() }] }]);
});

test('sorts parents by bytes, whatever they look like', async () => {
  const host = new TestHost();
  const parents = ['10', '9', 'B', '__proto__', 'a', '\uff5e', '\u{1f600}'];
  for (const parent of parents) host.store(A, parent);
  const listed = [...(await host.ok('list -d --dumpjson')).matchAll(/^ {4}"(.*)": \[$/gm)];
  expect(listed.map((match) => match[1])).toEqual(parents);
});

test('a device that is being created or removed is not running', async () => {
  const host = await populatedHost();
  rmSync(host.path(`sys/bus/mdev/devices/${A}/mdev_type`));
  symlinkSync('gone', host.path(`sys/bus/mdev/devices/${B}`));
  expect(await host.run('list')).toEqual({ status: 0, stdout: `${C} matrix ${AP} auto (defined)\n`, stderr: '' });
});

test('tells the parent and type of each of many devices, and passes over those that come or go', async () => {
  const host = new TestHost({ simulated: false });
  const links = 'sys/bus/mdev/devices';
  mkdirSync(host.path(links), { recursive: true });
  const devices = Array.from({ length: 12 }, (_, at) => [numbered(at), `parent${at % 2}`, `type${at % 3}`]);
  for (const [uuid, parent, type] of devices) {
    host.write(`sys/devices/${parent}/mdev_supported_types/${type}/create`, '');
    host.write(`sys/devices/${parent}/${uuid}/remove`, '');
    symlinkSync(`../mdev_supported_types/${type}`, host.path(`sys/devices/${parent}/${uuid}/mdev_type`));
    symlinkSync(`../../../devices/${parent}/${uuid}`, host.path(`${links}/${uuid}`));
  }
  rmSync(host.path(`sys/devices/parent1/${numbered(9)}/mdev_type`));
  rmSync(host.path(`sys/devices/parent0/${numbered(10)}`), { recursive: true });
  rmSync(host.path(`${links}/${numbered(11)}`));
  const inOrder = [0, 2, 4, 6, 8, 1, 3, 5, 7].map((at) => `${devices[at].join(' ')} manual\n`);
  expect(await host.run('list')).toEqual({ status: 0, stdout: inOrder.join(''), stderr: '' });
});

test('missing directories are empty', async () => {
  const host = new TestHost({ simulated: false });
  expect(await host.run('list -d --dumpjson')).toEqual({ status: 0, stdout: '[]\n', stderr: '' });
  expect(await host.run('list')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(host.snapshot()).toEqual({});
});

test('reading commands write nothing, even to run a script, and need no root', async () => {
  const host = await populatedHost();
  host.write('usr/lib/mdevctl/scripts.d/callouts/s', `#!/bin/sh\necho '[{"a":"b"}]'`, 0o755);
  for (const words of ['list', 'list -d', 'types', 'doctor'])
    await host.ok(words, withFsHook({ log: host.path('log') }));
  expect(host.read('log').match(/^(mkdir|writeFile|rename|unlink|symlink|write \/).*/gm)).toBeNull();
  expect(await host.runUnprivileged('list -v')).toMatchObject({
    stderr: '',
    stdout: expect.stringContaining('"a":"b"'),
  });
});

test.each([`list -d -u ${B}`, `list -u ${B}`, `modify -u ${B} -a`, `start -u ${B}`, `undefine -u ${B}`])(
  '%s opens no other definition',
  async (words) => {
    const host = await populatedHost();
    await host.ok(words, withFsHook({ log: host.path('log') }));
    expect(host.read('log')).toContain('etc/mdevctl.d');
    expect(host.read('log')).not.toMatch(new RegExp(`${A}|${C}`));
  },
);
