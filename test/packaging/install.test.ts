import { cpSync, mkdirSync, readlinkSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { copyProgram, PROJECT, TestHost } from '../support/host';

/** Installs into the host's root, from a copy of the project in which a script stands for the slow-to-build executable. */
async function install(host, PREFIX, name = '') {
  for (const part of ['packaging', 'man', 'completions', 'docs', 'examples', 'schema', 'LICENSE', 'README.md']) {
    cpSync(`${PROJECT}/${part}`, host.path(`project/${part}`), { recursive: true });
  }
  copyProgram(host.path('project'));
  host.write('project/dist/mdevctl', '#!/bin/sh\necho "${0##*/}"', 0o755);
  host.write('project/dist/NODE-LICENSE', '');
  const result = await host.shell(`project/packaging/install ${name}`, { env: { DESTDIR: host.root, PREFIX } });
  expect(result).toEqual({ status: 0, stdout: '', stderr: '' });
}

test('honours DESTDIR and PREFIX, and installs what doctor looks for', async () => {
  const host = new TestHost({ simulated: false });
  expect(await host.ok('doctor')).toContain('not installed');
  await install(host, '/usr/local');
  expect(await host.ok('doctor')).not.toContain('not installed');
  expect(host.read('usr/local/lib/systemd/system/mdevctl-autostart@.service')).toContain(
    'ExecStart=/usr/local/bin/mdevctl start-parent-mdevs %I --wait 60\n',
  );
  expect(readlinkSync(host.path('usr/local/sbin/mdevctl'))).toBe('../bin/mdevctl-ts');
  expect(['etc/mdevctl.d', 'usr/lib/mdevctl/scripts.d/callouts'].filter((name) => !host.exists(name))).toEqual([]);
});

test('keeps the executable where sbin is a link to bin', async () => {
  const host = new TestHost({ simulated: false });
  mkdirSync(host.path('usr/bin'), { recursive: true });
  symlinkSync('bin', host.path('usr/sbin'));
  await install(host, '/usr');
  expect((await host.shell('usr/sbin/mdevctl && usr/sbin/lsmdev')).stdout).toBe('mdevctl\nlsmdev\n');
});

test.each(['mdevctl-ts', 'mdevctl-ts-node'])(
  '%s, staged, survives unpacking where sbin is a link to bin',
  async (name) => {
    const host = new TestHost({ simulated: false });
    await install(host, '/usr', name);
    const { stdout } = await host.shell(`mkdir -p merged/usr/bin && ln -s bin merged/usr/sbin &&
    tar -c usr | tar -x -C merged --keep-directory-symlink && rm -r usr &&
    for program in merged/usr/{bin,sbin}/{mdevctl,lsmdev}; do $program --version; done`);
    expect(stdout.match(/^\w+/gm)).toEqual(['mdevctl', 'lsmdev', 'mdevctl', 'lsmdev']);
  },
);

test.each(['', 'mdevctl', '/my tools/mdevctl'])('install-autostart refuses the path %j', async (path) => {
  const host = new TestHost({ simulated: false });
  const { status } = await host.spawn(`${PROJECT}/packaging/install-autostart`, [path], {
    env: { DESTDIR: host.root },
  });
  expect([status, host.snapshot()]).toEqual([2, {}]);
});
