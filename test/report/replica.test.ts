import { chmodSync, mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CARD_NAMES } from '../../src/sandbox/models';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { F0, F1, F2, gpuFile } from '../support/gpus';
import {
  A,
  A10,
  AP,
  auto,
  B,
  BIN,
  C,
  CALLOUTS,
  D,
  fixture,
  FLEX,
  L40S,
  NVIDIA,
  TestHost,
  treeOf,
  versioned,
} from '../support/host';
import { runInProcess } from '../support/in-process';
import { answerOf, askingDomain, expectSameOnReplica, ok, READERS, replicaFrom } from '../support/replica';

const SECOND = '0000:42:00.0';

const LAYOUTS = {
  T4: '2Q=2',
  A10: '4Q=2',
  L4: '4Q=2',
  L40S: '--mixed 24Q=1 4Q=2 --params a=1 --scheduler equal-share --time-slice 5',
  A100: '3-20C=1 1-5C=2',
  A30: '1-6C=2',
  'H100-NVL': '1-12C=1',
  'H200-NVL': '3-71C=1 2-35C=1',
  'RTX-PRO-6000': '1-3Q=3',
  Intel: '--functions 3',
  B60: '--memory 8G,4G --time-slice 25 --bind vfio-pci',
};

test.each(CARD_NAMES)('the replica of a divided and a bare %s answers as the host does', async (card) => {
  const { root } = new TestHost({ cards: [card, card] });
  await ok(root, `gpu set -p ${SECOND} ${LAYOUTS[card]}`);
  await expectSameOnReplica(root);
});

const ALWAYS = 1e6;

test.each([
  { smi: 535 },
  { smi: 550 },
  { fail_smi: ALWAYS },
  { no_types: 1 },
  { no_reset: 1 },
  { renumber: 100 },
  { no_admin: 1 },
  { no_quota: 1 },
  { old_split: 1 },
  { no_mmio: 1 },
  ...['lock', 'silent', 'strand', 'clear', 'mixed', 'scheduler', 'set', 'instance', 'quota'].map((name) => ({
    [`fail_${name}`]: ALWAYS,
  })),
])('so does that of a host that has booted with the fault %j', async (fault) => {
  const isIntel = /admin|quota|split/.test(Object.keys(fault)[0]);
  const host = new TestHost({ cards: isIntel ? ['B60'] : ['A30', 'L4'] });
  const requests = isIntel ? [`-p ${L40S} --functions 2`] : [`-p ${L40S} 1-6C=2`, `-p ${SECOND} --mixed 4Q=1`];
  for (const words of requests) await ok(host.root, `gpu set ${words}`);
  host.inject(fault);
  host.reboot();
  await runInProcess(host.root, ['gpu', 'start', '--wait', '0']);
  await expectSameOnReplica(host.root);
});

/** One of each interface, with devices that are stored, transient, leased, held and named. */
async function busyHost() {
  const host = new TestHost();
  for (const line of [
    `gpu set -p ${L40S} 4Q=2`,
    `gpu set -p ${A10} 4Q=1`,
    `gpu set -p ${FLEX} --functions 2`,
    'gpu take -t L40S-4Q --owner job-7',
    `define -u ${A} -p matrix -t ${AP} --auto --start`,
    `start -u ${B} -p ${NVIDIA} -t T4-2Q`,
  ]) {
    await ok(host.root, line);
  }
  host.domain('desk, 7', F0, B, C);
  host.write('etc/libvirt/qemu/real.xml', readFileSync(fixture('vms/libvirt-11.xml')));
  host.write('etc/libvirt/qemu/autostart/real.xml', '');
  host.write('run/libvirt/qemu/desk, 7.xml', '');
  host.write(
    'etc/pve/qemu-server/101.conf',
    `name: web\nonboot: 1\nhostpci0: ${F1},pcie=1\nhostpci1: mapping=pool,mdev=nvidia-1\n[snap]\nhostpci2: ${F0}\n[PENDING]\nargs: -device vfio-pci,sysfsdev=/sys/bus/mdev/devices/${A}\n`,
  );
  host.write(
    'etc/pve/mapping/pci.cfg',
    `pool\n\tmap node=${readFileSync('/proc/sys/kernel/hostname', 'utf8').trim().split('.')[0]},path=${F2}\n\tmap node=other,path=${F0}\n`,
  );
  host.write('etc/pve/lxc/200.conf', 'hostname: media\ndev0: /dev/dri/renderD1545,gid=44\n');
  await host.hold(F0, 'guest=desk,, 7,debug-threads=on');
  await host.hold('/dri/renderD1545');
  return host;
}

test('so does that of a host with VMs, holders, a lease and callouts, which it does not run', async () => {
  const host = await busyHost();
  host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
  host.script('vendor', { ...versioned(), 'get/attributes': `echo '[{"assign_adapter": "5"}]'; echo note >&2` });
  const report = await ok(host.root, 'report --keep-names');
  expect(new Set(host.takeTrace())).toEqual(new Set(['vendor get/attributes']));
  expect(await ok(await replicaFrom(report), 'list -v')).toContain('assign_adapter');
  expect(host.takeCalls()).toEqual([]);
  await expectSameOnReplica(host.root);
});

test('so does that of a host with claims, an instance of its own and a stopped GPU, however much later', async () => {
  const host = new TestHost({ cards: ['L40S', 'A100', 'A10', 'Intel'] });
  for (const line of [
    `gpu set -p ${L40S}`,
    `gpu set -p ${SECOND} --mig`,
    'gpu set -p 43:00.0 4Q=2',
    'gpu set -p 44:00.0 --functions 2',
    'gpu take -t 1-5C --owner job-7',
    'gpu take -t 8086:56c0 --owner job-8',
    'gpu stop -p 43:00.0 --disable',
  ]) {
    await ok(host.root, line);
  }
  for (const [name, id] of [
    ['old', F0],
    ['new', F1],
  ])
    await ok(host.root, ['vm', 'prepare', askingDomain(host, name, id, 'L40S-4Q')]);
  const claim = `run/mdevctl-claims/${F0}`;
  host.write(claim, host.read(claim).replace(/"since":[\d.]+/, '"since":-1000'));
  host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
  const lines = [`gpu set -p ${L40S} 8Q=1 --prune --dry-run`, `gpu stop -p ${L40S} --dry-run`];
  // The sandbox's virsh runs the program.
  vi.stubEnv('PATH', `${BIN}:${process.env.PATH}`);
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await ok(host.root, 'vm set new 8Q --dry-run')).toContain('8Q');
  await expectSameOnReplica(host.root, [...lines, 'vm set new 8Q --dry-run', 'vm clear old --dry-run']);

  // The clock of the machine that replays it has no say in whether a claim is stale.
  const report = JSON.parse(await ok(host.root, 'report --keep-names'));
  const status = async () => (await answerOf(await replicaFrom(JSON.stringify(report)), lines[0])).status;
  expect(await status()).toBe(1);
  report.machine.uptime_seconds += 601;
  expect(await status()).toBe(0);
});

test("so does that of a GPU whose functions someone's sriov-manage has turned off", async () => {
  const host = new TestHost({ cards: ['L40S'] });
  await ok(host.root, 'gpu set --all 4Q=1');
  await host.runTool('sriov-manage', '-d', L40S);
  host.domain('desk', F0);
  await expectSameOnReplica(host.root);
});

test('so does that of a host on which all kinds of files are broken', async () => {
  const host = await busyHost();
  host.store(C, 'matrix', '{"mdev_type": ');
  host.store(D, '0.0.0100', Buffer.from(`\ufeff${JSON.stringify(auto())}`, 'utf16le'));
  host.store(B, 'matrix', Buffer.alloc(2 ** 21, ' '));
  host.store('notes.txt');
  mkdirSync(host.path(`etc/mdevctl.d/other/${A}`), { recursive: true });
  symlinkSync('/gone', host.path(`etc/mdevctl.d/other/${B}`));
  symlinkSync(C, host.path(`etc/mdevctl.d/other/${C}`));
  symlinkSync(host.store('.target'), host.path(`etc/mdevctl.d/other/${D}`));
  host.write(gpuFile(A10), '{');
  host.write(gpuFile('0000:99:00.0'), host.read(gpuFile(FLEX)));
  host.write('etc/libvirt/qemu/torn.xml', '<domain><name>torn');
  host.write(`${CALLOUTS}/README`, 'no script', 0o755);
  host.write('etc/mdevctl.d/scripts.d/notifiers/off', '#!/bin/sh\n');
  host.write(INSTALLED_HOOK, '#!/bin/sh\nold\n', 0o755);
  host.write(
    'etc/systemd/system/libvirtd.service.d/a.conf',
    '[Service]\nExecStartPre=/usr/bin/mdevctl start-parent-mdevs matrix\n',
  );
  symlinkSync('/dev/null', host.path('etc/systemd/system/mdevctl-ready.service'));
  host.write('sys/module/apparmor/parameters/enabled', 'Y\n');
  host.write('etc/apparmor.d/usr.sbin.libvirtd', 'profile libvirtd {\n  /usr/bin/* PUx,\n  /** rw,\n}\n');
  mkdirSync(host.path('usr/local/bin'), { recursive: true });
  symlinkSync(host.write('opt/mdevctl/run', '#!/bin/sh\n', 0o755), host.path('usr/local/bin/mdevctl'));
  host.write('usr/lib/x86_64-linux-gnu/libvirt.so.0.9000.0', '');
  host.write(`run/mdevctl/${A}.starting`, '');
  // The sandbox's vacant functions share this file, and a read of it now fails with an errno.
  const list = host.path('sys/bus/pci/devices/0000:41:00.7/nvidia/creatable_vgpu_types');
  const shared = realpathSync(list);
  rmSync(shared);
  mkdirSync(shared);
  await expectSameOnReplica(host.root);
  const { findings, unread } = JSON.parse(await ok(host.root, 'report --keep-names'));
  expect(findings).toEqual(JSON.parse((await answerOf(host.root, 'doctor --dumpjson')).stdout).findings);
  expect(unread.join('\n')).toMatch(/creatable_vgpu_types: illegal operation[^]*torn\.xml: it is not valid XML/);
});

test('a user who is not root gets a report that says what it lacks, and can replay it', async () => {
  const host = await busyHost();
  chmodSync(host.path('etc/libvirt/qemu'), 0o700);
  const { status, stdout, stderr } = await host.runUnprivileged('report --keep-names');
  expect([status, stderr]).toEqual([0, expect.stringContaining('only root can see')]);
  if (process.getuid() !== 0) return;
  expect(JSON.parse(stdout).unread).toContain('/etc/libvirt/qemu: permission denied');
  const replica = await replicaFrom(stdout);
  for (const line of ['status --dumpjson', 'doctor --dumpjson']) {
    expect((await answerOf(replica, line)).stdout).toBe(
      (await host.runUnprivileged(line)).stdout.replaceAll(host.root, ''),
    );
  }
  host.write('report.json', stdout);
  mkdirSync(host.path('open'));
  chmodSync(host.path('open'), 0o777);
  expect(
    (await host.runUnprivileged(`sandbox ${host.path('open/new')} --from ${host.path('report.json')}`)).status,
  ).toBe(0);
});

test('a report changes nothing, and a replica refuses every change', async () => {
  const host = await busyHost();
  host.store(D);
  const domain = host.write('stopped.xml', host.domain('stopped', D));
  const before = treeOf(host.root);
  const replica = await replicaFrom(await ok(host.root, 'report --keep-names'));
  expect(treeOf(host.root)).toEqual(before);
  const [files, answers] = [treeOf(replica), () => Promise.all(READERS.map((line) => answerOf(replica, line)))];
  const first = await answers();
  for (const line of [
    `define -p matrix -t ${AP}`,
    `modify -u ${A} --manual`,
    `undefine -u ${A}`,
    `start -p ${NVIDIA} -t T4-2Q`,
    `stop -u ${A}`,
    'stop --all',
    `apply ${host.write('host.json', [])} --prune`,
    `gpu set -p ${L40S} 4Q=4`,
    `gpu clear -p ${A10}`,
    'gpu take -t L40S-4Q',
    'gpu release --owner job-7',
    `gpu stop -p ${A10}`,
    'vm set stopped T4-2Q',
    'vm start stopped',
    `gpu selftest -p 00:02.0`,
    `gpu modify ${F1} --params a=2`,
    `gpu set -p ${A10} --scheduler fixed-share --restart`,
    `gpu release ${F1}`,
    `vm prepare ${domain}`,
  ]) {
    expect(await answerOf(replica, line)).toMatchObject({
      line,
      status: 1,
      stderr: expect.stringContaining('replica'),
    });
  }
  expect([treeOf(replica), await answers()]).toEqual([files, first]);
});
