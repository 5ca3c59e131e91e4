import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { ALL_CHECKS } from '../../src/doctor/checks';
import { F0, gpuFile } from '../support/gpus';
import { A, A10, AP, auto, B, CALLOUTS, definition, fixture, FLEX, L40S, NVIDIA, TestHost } from '../support/host';

const RULE = 'udev/rules.d/60-mdevctl-autostart.rules';
const remove = (host, name) => rmSync(host.path(name), { recursive: true });

function withoutHardware(host) {
  for (const name of ['sys/class/mdev_bus', 'sys/bus/pci', 'sys/module']) remove(host, name);
}

/** One more card, which offers nothing, beside those that work. */
function card(host, vendor, driver, sysfsFiles = {}) {
  const directory = 'sys/bus/pci/devices/0000:01:00.0';
  host.write(`${directory}/class`, '0x030000\n');
  host.write(`${directory}/vendor`, `0x${vendor}\n`);
  symlinkSync(`../../drivers/${driver}`, host.path(`${directory}/driver`));
  for (const [name, text] of Object.entries(sysfsFiles)) host.write(`sys/${name}`, text);
}

const CARD = 'bus/pci/devices/0000:01:00.0';
const LIST = `sys/bus/pci/devices/${F0}/nvidia/creatable_vgpu_types`;
const GVT = 'module/i915/parameters/enable_gvt';
const KVMGT = { 'module/kvmgt/refcnt': '0' };
const carve = (host, words = `${L40S} 4Q=1`) => host.ok(`gpu set -p ${words}`);
const storeGpu = (host, model, vgpus = [], address = L40S) =>
  host.write(gpuFile(address), { model, functions: 32, vgpus });

function confined(host, directory, additions = '') {
  host.write('sys/module/apparmor/parameters/enabled', 'Y\n');
  host.write('etc/apparmor.d/usr.sbin.libvirtd', 'profile libvirtd {\n  /** rwmkl,\n  /usr/{,s}bin/* PUx,\n}\n');
  host.write('etc/apparmor.d/local/usr.sbin.libvirtd', additions);
  mkdirSync(host.path('usr/local/sbin'), { recursive: true });
  symlinkSync(host.write(`${directory}/mdevctl`, ''), host.path('usr/local/sbin/mdevctl'));
}

async function started(host, json = definition(), parent = 'matrix') {
  host.store(A, parent, json);
  await host.ok(`start -u ${A}`);
}

/** For each check: a host on which it fires, a similar one on which it does not, and whether its fix needs no edit. */
const CASES = {
  'unreadable-definition': {
    fires: (host) => host.store(A, 'matrix', '{'),
    quiet: (host) => host.store(A),
    mends: true,
  },
  'unknown-type': {
    fires: (host) => host.store(A, 'matrix', definition('t')),
    quiet: (host) => host.store(A, 'absent', definition('t')),
  },
  'parent-letter-case': {
    fires: (host) => host.store(A, NVIDIA.toUpperCase(), definition('nvidia-222')),
    quiet: (host) => host.store(A, '0000:3C:00.0'),
    mends: true,
  },
  'too-many-auto-devices': {
    fires: (host) => [A, B].map((uuid) => host.store(uuid, NVIDIA, auto('nvidia-234'))),
    quiet: (host) => started(host, auto('nvidia-234'), NVIDIA),
    mends: true,
  },
  'auto-under-several-parents': {
    fires: (host) => [host.store(A, 'matrix', auto()), host.store(A, NVIDIA, auto('nvidia-222'))],
    quiet: (host) => [host.store(A, 'matrix', auto()), host.store(A, 'absent', auto())],
    mends: true,
  },
  'absent-parent': {
    fires: (host) => host.store(A, 'absent'),
    quiet: (host) => host.store(A),
  },
  'auto-not-running': {
    fires: (host) => host.store(A, 'matrix', auto()),
    quiet: (host) => started(host, auto()),
    mends: true,
  },
  'running-type-differs': {
    fires: (host) => started(host, auto('nvidia-222'), NVIDIA).then(() => host.store(A, NVIDIA, auto('nvidia-231'))),
    quiet: (host) => started(host).then(() => host.store(A, NVIDIA, definition('nvidia-231'))),
    mends: true,
  },
  'unfinished-start': {
    fires: (host) => started(host).then(() => host.write(`run/mdevctl/${A}.starting`, '')),
    quiet: (host) => started(host, definition(AP, 'manual', [{ assign_adapter: '5' }])),
    mends: true,
  },
  'questionable-definition': {
    fires: (host) => host.store(A, 'matrix', definition(AP, 'always')),
    quiet: (host) => host.store(A, 'matrix', definition(AP, 'Manual')),
  },
  'stray-file': {
    fires: (host) => host.store(`${A}.json`),
    quiet: (host) => host.store(`.${A}.swp`),
  },
  'script-not-executable': {
    fires: (host) => host.write(`${CALLOUTS}/my script`, '#!/bin/sh\n'),
    quiet: (host) => [host.script('s'), host.write(`${CALLOUTS}/.keep`, '')],
    mends: true,
  },
  'script-in-deprecated-directory': {
    fires: (host) => host.script('s', {}, 'etc/mdevctl.d/scripts.d/notifiers'),
    quiet: (host) => [host.notifier('s'), host.script('ap-check.sh', {}, 'etc/mdevctl.d/scripts.d/callouts')],
    mends: true,
  },
  'autostart-missing': {
    fires: (host) => remove(host, 'usr/lib/systemd'),
    quiet: (host) => [
      remove(host, `usr/lib/${RULE}`),
      host.write(`usr/local/lib/${RULE}`, '# rule'),
      remove(host, 'usr/lib/systemd/system/mdevctl-gpu@.service'),
    ],
  },
  'libvirt-drop-in': {
    fires: (host) =>
      host.write('etc/systemd/system/libvirtd.service.d/o.conf', 'ExecStartPre=-/usr/bin/mdevctl start-parent-mdevs x'),
    quiet: (host) =>
      host.write('etc/systemd/system/libvirtd.service.d/o.conf', '#ExecStartPre=mdevctl start-parent-mdevs x'),
  },
  'apparmor-denies-libvirt': {
    fires: (host) => confined(host, 'usr/local/bin'),
    quiet: (host) => confined(host, 'usr/bin'),
  },
  'read-differently': {
    fires: (host) => host.store(A, 'matrix', definition(AP, 'Auto')),
    quiet: (host) => host.store(A, 'matrix', `{"mdev_type": "${AP}",\r\n"start": "auto", "attrs": [], "owner": "é"}`),
    mends: true,
  },
  'no-iommu-group': {
    fires: (host) => started(host).then(() => remove(host, `sys/bus/mdev/devices/${A}/iommu_group`)),
    quiet: (host) => started(host),
  },
  'unreadable-gpu-file': {
    fires: (host) => host.write(gpuFile(L40S), '{'),
    quiet: (host) => storeGpu(host, '10de:26b9'),
  },
  'gpu-model-changed': {
    fires: (host) => storeGpu(host, '10de:2236'),
    quiet: (host) => storeGpu(host, '10de:26b9'),
    mends: true,
  },
  'gpu-differs': {
    fires: (host) => carve(host).then(() => storeGpu(host, '10de:26b9', [{ function: F0, type: 1152 }])),
    quiet: (host) => carve(host).then(() => host.ok(`gpu release ${F0}`)),
    mends: true,
  },
  'gpu-absent': {
    fires: (host) => storeGpu(host, '10de:26b9', [], '0000:42:00.0'),
    quiet: (host) => storeGpu(host, '10de:26b9'),
    mends: true,
  },
  'gpu-not-restored': {
    fires: (host) => carve(host, `${A10} 8Q=1`).then(() => host.reboot()),
    quiet: (host) => carve(host),
    mends: true,
  },
  'questionable-gpu-file': {
    fires: (host) => host.write(gpuFile(L40S), { model: '10de:26b9', functions: 32, mixd: true, vgpus: [] }),
    quiet: (host) => host.write(gpuFile(L40S), { model: '10de:26b9', functions: 32, rack: 3, vgpus: [] }),
  },
  'vm-device-missing': {
    fires: (host) => host.domain('desk-7', F0, '0000:05:00.0'),
    quiet: (host) => [
      host.store(A),
      host.domain('desk-7', A, L40S),
      host.write('etc/pve/qemu-server/1.conf', `hostpci0: ${F0},mdev=nvidia-1150`),
    ],
  },
  'vm-device-stopped': {
    fires: (host) => [host.store(A), host.domain('desk-7', A)],
    quiet: (host) => started(host).then(() => host.domain('desk-7', A, B)),
    mends: true,
  },
  'function-driver': {
    fires: (host) =>
      carve(host, L40S).then(() =>
        ['driver', 'nvidia'].map((name) => remove(host, `sys/bus/pci/devices/${F0}/${name}`)),
      ),
    quiet: (host) => carve(host, `${FLEX} --bind vfio-pci`),
  },
  'display-mode': {
    fires: (host) => card(host, '10de', 'nvidia', { [`${CARD}/device`]: '0x2231' }),
    quiet: (host) => card(host, '10de', 'nvidia', { [`${CARD}/device`]: '0x2231', [`${CARD}/sriov_totalvfs`]: '24' }),
  },
  'types-unreadable': {
    fires: (host) => carve(host, L40S).then(() => [remove(host, LIST), mkdirSync(host.path(LIST))]),
    quiet: (host) => carve(host, `${L40S} 48Q=1`),
  },
  'max-vfs-unset': {
    fires: (host) => card(host, '8086', 'xe', { [`${CARD}/sriov_totalvfs`]: '0' }),
    quiet: (host) => card(host, '8086', 'i915'),
  },
  'sriov-unsupported': {
    fires: (host) => host.write(`sys/${GVT}`, 'N'),
    quiet: (host) => host.write('sys/module/i915/parameters/max_vfs', '7'),
  },
  'stray-gpu-file': {
    fires: (host) => storeGpu(host, '10de:26b9', [], '41:00.0'),
    quiet: (host) => host.write('etc/mdevctl/gpus.d/.swp', ''),
  },
  'gpu-driver': {
    fires: (host) => card(host, '10de', 'nouveau'),
    quiet: (host) => card(host, '1a03', 'vfio-pci'),
  },
  'nvidia-vgpu-module': {
    fires: (host) => [withoutHardware(host), card(host, '10de', 'nvidia')],
    quiet: (host) => card(host, '10de', 'nvidia'),
  },
  'nvidia-daemons': {
    fires: (host) => card(host, '10de', 'nvidia'),
    quiet: (host) => card(host, '10de', 'vfio-pci'),
  },
  'gvt-off': {
    fires: (host) => card(host, '8086', 'i915', { [GVT]: 'N\n' }),
    quiet: (host) => card(host, '8086', 'i915', { [GVT]: 'Y\n' }),
  },
  'gvt-unavailable': {
    fires: (host) => card(host, '8086', 'i915', { [GVT]: 'Y\n' }),
    quiet: (host) => card(host, '8086', 'i915', { [GVT]: 'N\n', ...KVMGT }),
  },
  'iommu-off': {
    fires: (host) => remove(host, 'sys/class/iommu'),
    quiet: (host) => [remove(host, 'sys/class/iommu'), host.write('sys/kernel/iommu_groups/0/type', '')],
  },
  'sriov-disabled': {
    fires: (host) => carve(host, `${A10},${FLEX}`),
    quiet: (host) => host.ok('gpu set --all'),
    mends: true,
  },
  'nvidia-vendor-vfio': {
    fires: (host) => carve(host, L40S).then(() => remove(host, 'etc/mdevctl')),
    quiet: (host) => carve(host, A10).then(() => remove(host, 'etc/mdevctl')),
  },
  'mdev-not-loaded': {
    fires: (host) => [withoutHardware(host), remove(host, 'sys/bus/mdev')],
    quiet: (host) => withoutHardware(host),
  },
  'gpu-unchecked': {
    fires: (host) => [
      remove(host, `sys/bus/pci/devices/${A10}`),
      remove(host, `sys/bus/pci/devices/${NVIDIA}`),
      host.inject({ fail_smi: 99 }),
    ],
    quiet: (host) => carve(host),
  },
  'vms-unchecked': {
    fires: (host) => host.write('etc/libvirt/qemu/desk.xml', '<domain>'),
    quiet: (host) => host.domain('desk'),
  },
  'no-parents': {
    fires: (host) => withoutHardware(host),
    quiet: (host) => [withoutHardware(host), card(host, '10de', 'nouveau')],
  },
};

const ERRORS = [...Object.keys(CASES).slice(0, 5), 'unreadable-gpu-file', 'gpu-model-changed', 'gpu-differs'];

describe.each(ALL_CHECKS)('$id', ({ id }) => {
  async function examine(host) {
    const { status, stdout } = await host.run('doctor --dumpjson');
    return { status, findings: JSON.parse(stdout).findings.filter(({ check }) => check === id) };
  }

  test('fires', async () => {
    const host = new TestHost();
    await CASES[id].fires(host);
    const before = host.snapshot();
    const { status, findings } = await examine(host);
    expect([status, host.snapshot()]).toEqual([ERRORS.includes(id) ? 1 : 0, before]);
    expect(findings).toMatchObject([{ severity: ERRORS.includes(id) ? 'error' : 'warning' }]);
    if (!CASES[id].mends) return;
    expect((await host.shell(findings[0].fix)).status).toBe(0);
    expect((await examine(host)).findings).toEqual([]);
  });

  test('stays quiet', async () => {
    const host = new TestHost();
    await CASES[id].quiet(host);
    expect((await examine(host)).findings).toEqual([]);
  });
});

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

const findingsOf = async (host, words = '') =>
  JSON.parse((await host.run(`doctor --dumpjson ${words}`)).stdout).findings;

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

test("an addition to libvirt's profile counts", async () => {
  const host = new TestHost();
  confined(host, 'usr/local/lib/node_modules/mdevctl-ts/bin');
  const { fix } = (await findingsOf(host)).find(({ check }) => check === 'apparmor-denies-libvirt');
  await host.shell(fix.split(' && ')[0]);
  expect(await host.ok('doctor')).not.toContain('AppArmor');
});

test.each([
  ['unknown', () => {}, 1, ['device-unknown']],
  ['stopped', (host) => host.store(A), 1, ['device-stopped']],
  ['stopped for a reason', (host) => host.store(A, 'matrix', definition('t')), 1, ['device-stopped', 'unknown-type']],
  ['unreadable', (host) => host.store(A, 'matrix', '{'), 1, ['unreadable-definition']],
  ['transient', (host) => host.ok(`start -u ${A} -p matrix -t ${AP}`), 0, ['device-transient']],
  ['held', (host) => started(host).then(() => host.hold(A, 'desk-7')), 1, ['device-in-use']],
  ['without a group', (host) => CASES['no-iommu-group'].fires(host), 1, ['no-iommu-group']],
  ['sound', (host) => started(host), 0, []],
])('-u tells of a device that is %s, and of no other', async (_, arrange, status, checks) => {
  const host = new TestHost();
  host.store(B, 'matrix', '{');
  await arrange(host);
  expect((await findingsOf(host, `-u ${A}`)).map(({ check }) => check)).toEqual(checks);
  expect((await host.run(`doctor -u ${A}`)).status).toBe(status);
});
