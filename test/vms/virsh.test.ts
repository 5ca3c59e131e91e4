import { readdirSync, rmSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Log } from '../../src/common/log';
import { Interrupts } from '../../src/system/interrupts';
import { THIS_MACHINE } from '../../src/system/machine';
import { processStatus } from '../../src/system/processes';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { InstalledVirsh } from '../../src/vms/virsh';
import { Vms } from '../../src/vms/vms';
import { statusOf } from '../support/gpus';
import { A, B, TestHost, until } from '../support/host';

describe('virsh', () => {
  /** With a virsh that notes its arguments, and then runs `body`. */
  function withVirsh(body, { timeoutSeconds = 60, directory = 'usr/bin', isSandbox = false } = {}) {
    const host = new TestHost({ simulated: false });
    host.write(`${directory}/virsh`, `#!/bin/sh\nprintf '%s|' "$@" >>${host.path('calls')}\n${body}`, 0o755);
    const log = new Log('error', () => {});
    const context = { log, interrupts: new Interrupts(), timeoutSeconds };
    return { host, virsh: new InstalledVirsh(host.root, isSandbox, new Vms(host.root, log, THIS_MACHINE), context) };
  }
  const printing = (name) => `echo '<domain><name>${name}</name></domain>'`;

  test.each([
    ['a $(b); c', 'a $(b); c'],
    ['--help', '--domain=--help'],
  ])('is given the name %s as a name', async (name, word) => {
    const { host, virsh } = withVirsh(printing(name));
    await virsh.domainNamed(name);
    expect(host.read('calls')).toBe(`-c|qemu:///system|dumpxml|--inactive|--security-info|${word}|`);
  });

  test("is given the UUID of a domain whose name is another's id", async () => {
    const { host, virsh } = withVirsh(`case $6 in ${A}) ${printing('7')};; *) ${printing('other')};; esac`);
    host.write('etc/libvirt/qemu/7.xml', `<domain><name>7</name><uuid>${A}</uuid></domain>`);
    expect(await virsh.domainNamed('7')).toMatchObject({ vm: { name: '7' }, reference: A });
    await expect(virsh.domainNamed('8')).rejects.toThrow('no domain is named 8');
  });

  test('tells a state in any language', async () => {
    vi.stubEnv('LC_ALL', 'de_DE.UTF-8');
    onTestFinished(() => void vi.unstubAllEnvs());
    const { virsh } = withVirsh(`[ "$LC_ALL" = C ] && echo 'shut off' || echo ausgeschaltet`);
    expect(await virsh.isActive({ reference: 'a' })).toBe(false);
  });

  test("gets a definition in a file that is the caller's alone, and gone afterwards", async () => {
    const { host, virsh } = withVirsh('{ stat -c %a "$4"; cat "$4"; } >&2; exit 1');
    await expect(virsh.define('secret')).rejects.toThrow('`virsh define` failed: 600; secret');
    expect(readdirSync(host.path('run/mdevctl'))).toEqual([]);
  });

  test('is ended at the time limit', async () => {
    const { virsh } = withVirsh('sleep 100', { timeoutSeconds: 0.05 });
    await expect(virsh.domainNamed('a')).rejects.toThrow('time limit');
  });

  test.each([false, true])('is looked for on the PATH unless the root is a sandbox (%s)', async (isSandbox) => {
    const { host, virsh } = withVirsh(printing('a'), { directory: 'opt', isSandbox });
    vi.stubEnv('PATH', `${host.path('opt')}:${process.env.PATH}`);
    onTestFinished(() => void vi.unstubAllEnvs());
    await virsh.domainNamed('a').catch(() => {});
    expect(host.exists('calls')).toBe(!isSandbox);
  });
});

describe("the sandbox's virsh", () => {
  const virsh = (host, words) => host.spawn(host.path('usr/bin/virsh'), words.split(' '));

  test('calls the hook, and its domain holds its device until it is shut down', async () => {
    const host = new TestHost();
    host.store(A);
    for (const name of ['first', 'second']) host.domain(name, A);
    expect(await virsh(host, 'start first')).toMatchObject({ status: 1, stderr: expect.stringContaining('not found') });
    host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
    expect(await virsh(host, 'start first')).toEqual({ status: 0, stdout: "Domain 'first' started\n", stderr: '' });
    expect(await virsh(host, 'start second')).toMatchObject({ status: 1, stderr: expect.stringContaining('first') });
    expect((await virsh(host, 'list --all')).stdout).toBe('first   running\nsecond   shut off\n');
    expect(await statusOf(host)).toMatchObject([{ holders: process.getuid() === 0 ? [{ vm: 'first' }] : null }]);
    expect([await virsh(host, 'shutdown first'), host.running()]).toMatchObject([{ status: 0 }, []]);
  });

  test('leaves no process behind a sandbox that is removed', async () => {
    const host = new TestHost();
    host.write('new.xml', `<domain><name>a</name><uuid>${B}</uuid></domain>`);
    for (const words of ['define new.xml', `start ${B}`]) expect(await virsh(host, words)).toMatchObject({ status: 0 });
    const pid = Number.parseInt(host.read('run/libvirt/qemu/a.pid'));
    expect(processStatus(pid)).toBeDefined();
    rmSync(host.root, { recursive: true });
    await until(() => processStatus(pid) === undefined);
  });
});
