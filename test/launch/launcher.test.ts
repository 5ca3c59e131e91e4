import { mkdirSync, readdirSync, symlinkSync, utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, BIN, copyProgram, PROJECT, TestHost } from '../support/host';

function withCopy() {
  const host = new TestHost();
  copyProgram(host.path('copy'));
  return host;
}

/** Puts a `node` with this shell text first on PATH. */
function withNode(host, text) {
  host.write('nodes/node', `#!/bin/sh\n${text}\n`, 0o755);
  return { env: { PATH: `${host.path('nodes')}:${BIN}:/usr/bin:/bin` } };
}

test('V8 accepts the code caches of the build', async () => {
  const host = new TestHost();
  host.script('s');
  host.store(A, 'absent', '{');
  host.write('etc/libvirt/qemu/a.xml', '<domain><name>a</name></domain>');
  const { stderr } = await host.shell(
    `mdevctl --help; mdevctl status; mdevctl list -d; mdevctl define -p matrix -t ${AP}`,
    {
      env: { NODE_DEBUG: 'mdevctl' },
    },
  );
  expect(stderr).not.toContain('code cache');
});

test('runs with a code cache that V8 rejects', async () => {
  const host = withCopy();
  for (const name of readdirSync(host.path('copy/dist/js/cache'))) {
    if (name.startsWith('for-libvirt.')) host.write(`copy/dist/js/cache/${name}`, 'from another Node');
  }
  const result = await host.shell('copy/bin/mdevctl list', { env: { NODE_DEBUG: 'mdevctl' } });
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining('no usable code cache') });
});

test('asks Node for its version only when it is not the one that was tuned for', async () => {
  const host = withCopy();
  const options = withNode(host, `[ "$1" != --version ] || echo asked >&2; exec '${process.execPath}' "$@"`);
  const said = async () => (await host.shell('copy/bin/mdevctl list', options)).stderr;
  expect(await said()).toBe('asked\n');
  expect((await host.shell('copy/dist/js/tune', options)).status).toBe(0);
  expect(await said()).toBe('');
  // An upgrade may bring an older date, as packages keep that of their build.
  for (const year of ['2001', '2037']) {
    utimesSync(host.path('nodes/node'), new Date(year), new Date(year));
    expect(await said()).toBe('asked\n');
  }
});

test('refuses a Node that is too old', async () => {
  const host = new TestHost();
  expect(await host.refused('list', withNode(host, 'echo v18.19.0'))).toMatch(/needs Node 20 or later.*v18\.19\.0/);
});

test.each(['linked/bin/mdevctl', 'linked/deep/../bin/mdevctl', 'a b/bin/mdevctl'])('runs as %s', async (path) => {
  const host = new TestHost();
  for (const directory of ['linked', 'a b/bin']) mkdirSync(host.path(directory), { recursive: true });
  symlinkSync(BIN, host.path('linked/bin'));
  symlinkSync(`${PROJECT}/man`, host.path('linked/deep'));
  symlinkSync(`${BIN}/mdevctl`, host.path('a b/bin/mdevctl'));
  expect(await host.spawn(`${host.root}/${path}`, ['list'])).toEqual({ status: 0, stdout: '', stderr: '' });
});

test.each([
  ['mdevctl', ['list', '-d']],
  ['lsmdev', ['-d']],
])('`node bin/%s` works', async (name, words) => {
  const host = new TestHost();
  host.store(A);
  expect((await host.spawn(process.execPath, [`${BIN}/${name}`, ...words])).stdout).toContain(A);
});
