import { chmodSync, mkdirSync, symlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { describe, expect, test } from 'vitest';
import { HOOK_TEXT } from '../../src/vms/hook';
import { ODD } from '../doctor/cases';
import * as h from '../doctor/hosts';
import { F0, F1 } from '../support/gpus';
import { A, AP, auto, B, definition, fixture, L40S, TestHost } from '../support/host';
import { carved, ok, run } from '../support/quick';

const { card, started } = h;
const RULE = 'udev/rules.d/60-mdevctl-autostart.rules';

test('a sound host gets one line, without root', async () => {
  const host = new TestHost();
  await host.ok(['apply', fixture('hosts/three-devices.json')]);
  await host.ok('gpu set --all');
  const stdout =
    'All is well: checked 11 parents, 5 GPUs, 3 definitions, 2 running devices, 0 scripts and autostart.\n';
  expect(await host.runUnprivileged('doctor')).toEqual({ status: 0, stdout, stderr: '' });
});

test('findings go to stdout, and their count to stderr', async () => {
  const host = new TestHost();
  await host.ok('gpu set --all');
  const path = host.store(A, 'matrix', '');
  mkdirSync(host.path('etc/udev/rules.d'), { recursive: true });
  symlinkSync('/dev/null', host.path(`etc/${RULE}`));
  const { stdout, stderr } = await host.run('doctor');
  expect(stdout.split('\n')).toEqual([
    `error: ${path}: cannot read the definition: it is empty`,
    `  fix: mdevctl undefine --force -u ${A} -p matrix  # or correct the file`,
    `warning: ${host.path(`etc/${RULE}`)}: this udev rule is masked, so no device starts at boot`,
    `  fix: rm ${host.path(`etc/${RULE}`)}`,
    '',
  ]);
  expect(stderr).toBe('Error: found 1 error and 1 warning\n');
});

const findingsOf = async (host, ...words) => (await h.examine(host, ...words)).findings;
const checksOf = async (host, ...words) => (await findingsOf(host, ...words)).map(({ check }) => check);

test('--strict exits 1 on a warning too', async () => {
  const host = await carved('L40S', '4Q=1');
  const statuses = async () => [(await run(host, 'doctor')).status, (await run(host, 'doctor --strict')).status];
  expect(await statuses()).toEqual([0, 0]);
  await ok(host, 'gpu stop --all');
  expect([await statuses(), await checksOf(host)]).toEqual([[0, 1], ['gpu-stopped']]);
  expect((await run(host, `doctor -u ${A} --vm a`)).status).toBe(2);
});

test.each([
  ['a byte-order mark', (host) => host.store(A, 'matrix', `\ufeff${JSON.stringify(auto())}`)],
  [
    'UTF-16 and an upper-case name',
    (host) => host.store(A.toUpperCase(), 'matrix', Buffer.from(JSON.stringify(auto()), 'utf16le')),
  ],
  [
    'a link',
    (host) => [
      mkdirSync(host.path('etc/mdevctl.d/matrix')),
      symlinkSync(host.write('f', auto()), host.path(`etc/mdevctl.d/matrix/${A}`)),
    ],
  ],
  ['a comment', (host) => host.store(A, 'matrix', `// ours\n${JSON.stringify(auto())}`)],
])('a stored file with %s gets a command that makes it plain', async (_, arrange) => {
  const host = new TestHost();
  arrange(host);
  const { fix } = (await findingsOf(host)).find(({ subject }) => subject.includes('etc/mdevctl.d'));
  expect((await host.shell(fix)).status).toBe(0);
  expect([host.stored(A), host.snapshot()[`etc/mdevctl.d/matrix/${A}`]]).toEqual([
    auto(),
    expect.stringMatching(/^100644 \{/),
  ]);
});

test('no driver that is loaded is advised, and the daemons are looked for', async () => {
  const host = new TestHost({ simulated: false });
  card(host, '10de', 'nvidia', { 'module/nvidia_vgpu_vfio/refcnt': '0', 'module/vfio_ap/refcnt': '0' });
  host.store(A);
  const printed = await host.ok('doctor');
  expect([printed.includes('modprobe'), printed.includes('nvidia-vgpu-mgr does not run')]).toEqual([false, true]);
});

test.each([
  ['unknown', () => {}, 1, ['device-unknown']],
  ['stopped', (host) => host.store(A), 1, ['device-stopped']],
  ['stopped for a reason', (host) => host.store(A, 'matrix', definition('t')), 1, ['unknown-type', 'device-stopped']],
  ['unreadable', (host) => host.store(A, 'matrix', '{'), 1, ['unreadable-definition']],
  ['transient', (host) => host.ok(`start -u ${A} -p matrix -t ${AP}`), 0, ['device-transient']],
  ['held', (host) => started(host).then(() => host.hold(A, 'desk-7')), 1, ['device-in-use']],
  [
    'without a group',
    (host) => started(host).then(() => h.remove(host, `sys/bus/mdev/devices/${A}/iommu_group`)),
    1,
    ['no-iommu-group'],
  ],
  ['sound', (host) => started(host), 0, []],
])('-u tells of a device that is %s, and of no other', async (_, arrange, status, checks) => {
  const host = new TestHost();
  host.store(B, 'matrix', '{');
  await arrange(host);
  // Without root, it says too that it could not see every holder.
  expect((await checksOf(host, '-u', A)).filter((check) => check !== 'holders-unchecked')).toEqual(checks);
  expect((await run(host, `doctor -u ${A}`)).status).toBe(status);
});

describe('a cause comes first', () => {
  /** A stored GPU whose daemon has given it no types after a boot, and a VM that names its vGPU. */
  async function withoutTypes() {
    const host = await carved('L40S', '4Q=2');
    h.domain(host, 'desk', [F0]);
    host.inject({ no_types: 1 });
    host.reboot();
    await host.runTool('sriov-manage', '-e', L40S);
    return host;
  }

  test.each([
    [[], ['vm-device-stopped'], [1]],
    [['-u', F0], ['device-stopped'], [1]],
    [
      ['--vm', 'desk'],
      ['vm-device-stopped', 'vm-cannot-start'],
      [1, 2],
    ],
  ])('for doctor %j, and every fix begins with its fix', async (words, checks, causes) => {
    const { status, findings } = await h.examine(await withoutTypes(), ...words);
    expect([status, findings.map(({ check }) => check)]).toEqual([
      words.length > 0 ? 1 : 0,
      ['nvidia-daemons', 'gpu-not-restored', ...checks],
    ]);
    expect(findings.map(({ caused_by }) => caused_by)).toEqual([null, 0, ...causes]);
    for (const { fix } of findings.filter(({ caused_by }) => caused_by !== null)) {
      expect(fix).toMatch(/^systemctl restart nvidia-vgpud && mdevctl gpu start -p 0000:41:00.0 {2}#/);
    }
  });

  test('and the text has the rest under it', async () => {
    const host = await carved('L40S', '4Q=1');
    h.domain(host, 'desk', [F0]);
    await ok(host, 'gpu stop --all');
    expect((await run(host, 'doctor --vm desk')).stdout.split('\n')).toEqual([
      `warning: ${L40S}: it is stopped for maintenance, so no vGPU is made on it`,
      `  fix: mdevctl gpu start -p ${L40S}  # once the maintenance is over`,
      `  warning: ${F0}: the VM desk names it, and it is stored, but stopped`,
      '    error: desk: this VM cannot start with its devices',
      '',
    ]);
  });

  test('and where it takes a person, so does what follows from it', async () => {
    const host = await carved('A100', '3-20C=1');
    host.reboot();
    host.inject({ fail_smi: 99 });
    const findings = await findingsOf(host, '-u', F0);
    expect(findings[0]).toMatchObject({ check: 'gpu-unchecked', cause: expect.stringContaining('nvidia-smi') });
    expect(findings.map(({ fix, mends }) => [fix, mends])).toEqual(Array(3).fill([findings[0].fix, false]));
  });

  test('and a program that keeps the functions from being enabled is named', async () => {
    const host = await carved('L40S', '4Q=1');
    host.reboot();
    host.write('dev/nvidia0', '');
    const { pid } = await host.hold('/nvidia0');
    expect((await findingsOf(host, '-u', F0))[0].cause).toContain(`open in process ${pid}`);
  });

  test('and a stored GPU that has lost its driver is not given up', async () => {
    const host = await carved('T4', '2Q=1');
    h.remove(host, `sys/bus/pci/devices/${L40S}/driver`, `sys/class/mdev_bus/${L40S}`);
    const findings = await findingsOf(host);
    expect(findings.slice(0, 2).map(({ check }) => check)).toEqual(['gpu-driver', 'gpu-absent']);
    expect(findings.filter(({ fix }) => /clear|undefine/.test(fix))).toEqual([]);
  });
});

describe('--vm', () => {
  test('has one fix for all that keeps a VM down, after which it starts', async () => {
    const host = await carved('L40S', '');
    h.domain(host, ODD, [F0], { asks: ['L40S-4Q'], managed: 'yes' });
    h.domain(host, 'other', [A]);
    h.hook(host, HOOK_TEXT, 0o644);
    await ok(host, 'gpu stop --all --disable');
    const findings = await findingsOf(host, `--vm=${ODD}`);
    expect(findings.map(({ check }) => check)).toEqual([
      'gpu-stopped',
      'vm-request-unmet',
      'hook-not-executable',
      'vm-function-managed',
      'vm-cannot-start',
    ]);
    expect((await h.runAsPrinted(host, findings.at(-1).fix)).status).toBe(0);
    expect(await h.examine(host, `--vm=${ODD}`)).toEqual({ status: 0, findings: [] });
    await h.virsh(host, 'start', `--domain=${ODD}`);
    expect(await h.examine(host, `--vm=${ODD}`)).toEqual({ status: 0, findings: [] });
  });

  test('names who has the room, and frees what is missed least', async () => {
    const host = await carved('L40S', '');
    h.hook(host);
    const [lease, held, idle] = [
      await h.take(host, '16Q --owner job'),
      await h.take(host, '16Q'),
      await h.take(host, '16Q'),
    ];
    await host.hold(held, 'desk-1');
    h.domain(host, 'desk-2', ['0000:41:00.7'], { asks: ['L40S-16Q'] });
    const [{ cause, fix }] = await findingsOf(host, '--vm', 'desk-2');
    expect(cause).toMatch(new RegExp(`no room.*${lease}.*"job".*${held}.*VM desk-1.*${idle}.*idle`));
    expect([fix, await checksOf(host)]).toEqual([`mdevctl gpu release ${idle}`, []]);
  });

  test("takes Proxmox's number, and any free device of a mapping will do", async () => {
    const host = await carved('Intel', '--functions 2 --bind vfio-pci');
    const entries = [1, 2].map((number) => `\tmap node=${hostname().split('.')[0]},path=0000:41:00.${number}\n`);
    host.write('etc/pve/mapping/pci.cfg', `igpu\n${entries.join('')}`);
    h.proxmox(host, 101, 'hostpci0: mapping=igpu');
    await host.hold('0000:41:00.1', 'other');
    expect(await checksOf(host, '--vm', '101')).toEqual([]);
    await host.hold('0000:41:00.2', 'another');
    expect(await checksOf(host, '--vm', '101')).toEqual(['device-in-use', 'device-in-use', 'vm-cannot-start']);
  });

  test('offers the near miss of a name', async () => {
    const host = new TestHost();
    h.domain(host, 'desk-7', []);
    expect(await run(host, 'doctor --vm desk7')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('`desk-7`'),
    });
    expect(await ok(host, 'doctor --vm desk-7')).toBe('All is well: desk-7 has no vGPU or mediated device.\n');
  });
});

test('no name can forge a line', async () => {
  const host = new TestHost();
  host.store('a\n  fix: reboot\n');
  h.domain(host, 'b\n  fix: reboot', [A]);
  expect((await run(host, 'doctor')).stdout).not.toMatch(/^ *fix: reboot/m);
});

test.runIf(process.getuid() === 0)('what only root can see is a warning, whose fix is to ask as root', async () => {
  const host = await carved('L40S', '');
  h.hook(host);
  await h.staleClaim(host, h.domain(host, 'a', [F1], { asks: ['4Q'] }), F1);
  chmodSync(host.path('etc/libvirt/qemu'), 0o700);
  host.write('flags/sudo', '#!/bin/sh\nexec "$@"\n', 0o755);
  for (const [words, checks] of [
    ['', ['vms-unchecked', 'claims-unchecked']],
    [` -u ${F1}`, ['holders-unchecked', 'vms-unchecked']],
    [' --vm a', ['vms-unchecked', 'vm-unknown']],
  ]) {
    const { findings } = JSON.parse((await host.runUnprivileged(`doctor --dumpjson${words}`)).stdout);
    expect(findings.map(({ check }) => check)).toEqual(checks);
    const [fix, ...others] = new Set(findings.map((finding) => finding.fix));
    const { stdout } = await h.runAsPrinted(host, fix);
    expect([others, stdout.includes('stale claim'), stdout.includes('could not check')]).toEqual([[], true, false]);
  }
});
