import { chmodSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { denialsOfHook } from '../../src/system/apparmor';
import { HOOK_TEXT, hookStateOf, INSTALLED_HOOK, SHIPPED_HOOK } from '../../src/vms/hook';
import { hookInstallCommand, libvirtDaemon, libvirtVersion } from '../../src/vms/libvirt-install';
import { A, fixture, PROJECT, TestHost } from '../support/host';

const HOOK = `${PROJECT}/packaging/libvirt-hook`;
const OLD_HOOK = fixture('vms/libvirt-hook-1.6.0');
const [WITH, WITHOUT] = ["<domain>%s \\n $HOME <hostdev type='pci'/></domain>\n", '<domain/>\n'];

describe("libvirt's hook", () => {
  /** Under an mdevctl that prints its arguments and its input. */
  function call(phase, input, status) {
    const host = new TestHost({ simulated: false });
    if (status !== undefined) host.write('bin/mdevctl', `#!/bin/sh\necho "$*"; cat; exit ${status}`, 0o755);
    return host.spawn(HOOK, ['vm', ...phase.split(' '), '-'], { input, env: { PATH: host.path('bin') } });
  }

  test.each([
    ['prepare begin', WITH, 1, { status: 1, stdout: '', stderr: `vm prepare -\n${WITH}` }],
    ['release end', WITH, 1, { status: 1, stdout: '', stderr: `vm release -\n${WITH}` }],
    ['migrate begin', WITH, 0, { status: 0, stdout: `vm incoming -\n${WITH}`, stderr: '' }],
    ['restore begin', WITH, 1, { status: 1, stdout: `vm incoming -\n${WITH}`, stderr: '' }],
    ['release end', WITHOUT, 1, { status: 0, stdout: '', stderr: `vm release -\n${WITHOUT}` }],
    ['prepare begin', WITH, 2, { status: 0, stdout: '' }],
  ])('at %s passes the domain on (%#)', async (phase, input, status, expected) => {
    expect(await call(phase, input, status)).toMatchObject(expected);
  });

  test.each([
    ['prepare begin', WITHOUT],
    ['migrate begin', WITHOUT],
    ['restore begin', WITHOUT],
    ['reconnect begin', WITH],
    ['start begin', WITH],
  ])('at %s runs nothing (%#)', async (phase, input) => {
    expect(await call(phase, input, 1)).toEqual({ status: 0, stdout: '', stderr: '' });
  });

  test('of release 1.6.0 still starts and stops a device', async () => {
    const host = new TestHost();
    host.store(A);
    const input = host.domain('desk', A);
    for (const [phase, running] of [
      ['prepare begin', [A]],
      ['migrate begin', [A]],
      ['release end', []],
    ]) {
      const result = await host.spawn(OLD_HOOK, ['desk', ...phase.split(' '), '-'], { input });
      expect([result, host.running()]).toMatchObject([{ status: 0, stdout: '' }, running]);
    }
  });
});

test.each([
  ['missing', () => {}],
  ['outdated', (host) => host.write(INSTALLED_HOOK, readFileSync(OLD_HOOK), 0o755)],
  ['not-executable', (host) => chmodSync(host.write(INSTALLED_HOOK, HOOK_TEXT), 0o644)],
  ['link', (host) => symlinkSync(host.path(SHIPPED_HOOK), host.path(INSTALLED_HOOK))],
  ['missing', (host) => symlinkSync('nowhere', host.path(INSTALLED_HOOK))],
  ['current', (host) => host.write(INSTALLED_HOOK, `${HOOK_TEXT}# Copied by hand.\n`, 0o755)],
])('a hook that is %s is current after the command that installs it', async (state, arrange) => {
  const host = new TestHost({ simulated: false });
  host.write(SHIPPED_HOOK, readFileSync(HOOK), 0o755);
  mkdirSync(host.path('etc/libvirt/hooks/qemu.d'), { recursive: true });
  arrange(host);
  expect(hookStateOf(host.root)).toBe(state);
  const { stdout } = await host.shell(`systemctl() { echo "$*"; }; ${hookInstallCommand(host.root)}`);
  expect([stdout, hookStateOf(host.root)]).toEqual(['restart libvirtd\n', 'current']);
});

test.each([
  [['usr/sbin/virtqemud'], 'virtqemud'],
  [['usr/sbin/virtqemud', 'usr/sbin/libvirtd'], 'libvirtd'],
  [['run/libvirt/virtqemud-sock', 'usr/sbin/libvirtd'], 'virtqemud'],
  [['run/libvirt/virtqemud-sock', 'run/libvirtd.pid'], 'libvirtd'],
])('with %j the daemon is %s', (files, daemon) => {
  const host = new TestHost({ simulated: false });
  for (const file of files) host.write(file, '');
  expect(libvirtDaemon(host.root)).toBe(daemon);
});

test.each([
  ['usr/lib/x86_64-linux-gnu/libvirt.so.0.11003.0', { major: 11, minor: 3, micro: 0 }],
  ['usr/lib64/libvirt.so.0.9000.1', { major: 9, minor: 0, micro: 1 }],
  ['usr/lib64/libvirt.so.0', undefined],
])("%s tells libvirt's version", (file, version) => {
  const host = new TestHost({ simulated: false });
  host.write(file, '');
  expect(libvirtVersion(host.root)).toEqual(version);
});

test.each([
  ['/etc/libvirt/hooks/** rmix,\n/usr/bin/* PUx,', []],
  ['/usr/bin/* PUx,', [`/${INSTALLED_HOOK}`]],
  ['/etc/libvirt/hooks/** rmix,\n/usr/bin/* PUx,\naudit deny /usr/bin/mdevctl x,', ['/usr/bin/mdevctl']],
])("AppArmor's rules %j deny virtqemud %j", (rules, programs) => {
  const host = new TestHost({ simulated: false });
  for (const file of [INSTALLED_HOOK, 'usr/bin/mdevctl']) host.write(file, '');
  host.write('etc/apparmor.d/usr.sbin.virtqemud', `profile virtqemud {\n${rules}\n}\n`);
  expect(denialsOfHook(host.root, INSTALLED_HOOK, 'virtqemud').map(({ program }) => program)).toEqual(programs);
});
