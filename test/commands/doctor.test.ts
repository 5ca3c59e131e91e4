import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { DEFINITION_CHECKS } from '../../src/doctor/definition-checks';
import { HOST_CHECKS } from '../../src/doctor/host-checks';
import { A, AP, B, CALLOUTS, definition, fixture, NVIDIA, TestHost } from '../support/host';

const auto = (type = AP) => definition(type, 'auto');
const RULE = 'udev/rules.d/60-mdevctl-autostart.rules';
const remove = (host, name) => rmSync(host.path(name), { recursive: true });

function withoutParents(host, pciFiles = {}) {
  remove(host, 'sys/class/mdev_bus');
  for (const [name, text] of Object.entries(pciFiles)) host.write(`sys/bus/pci/devices/0000:41:00.0/${name}`, text);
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
    quiet: (host) => host.notifier('s'),
    mends: true,
  },
  'autostart-missing': {
    fires: (host) => remove(host, 'usr/lib/systemd'),
    quiet: (host) => [remove(host, `usr/lib/${RULE}`), host.write(`usr/local/lib/${RULE}`, '# rule')],
  },
  'mdev-not-loaded': {
    fires: (host) => [withoutParents(host), remove(host, 'sys/bus/mdev')],
    quiet: (host) => withoutParents(host),
  },
  'sriov-disabled': {
    fires: (host) => withoutParents(host, { class: '0x030200\n', sriov_numvfs: '0\n', sriov_totalvfs: '16\n' }),
    quiet: (host) => withoutParents(host, { class: '0x020000\n', sriov_numvfs: '0\n' }),
    mends: true,
  },
  'nvidia-vendor-vfio': {
    fires: (host) => withoutParents(host, { 'nvidia/creatable_vgpu_types': '' }),
    quiet: (host) => host.write('sys/bus/pci/devices/0000:41:00.4/nvidia/creatable_vgpu_types', ''),
  },
  'no-parents': {
    fires: (host) => withoutParents(host),
    quiet: (host) => withoutParents(host, { 'nvidia/creatable_vgpu_types': '' }),
  },
};

const ERRORS = Object.keys(CASES).slice(0, 5);

describe.each([...DEFINITION_CHECKS, ...HOST_CHECKS])('$id', ({ id }) => {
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
  const stdout = 'All is well: checked 3 parents, 3 definitions, 2 running devices, 0 scripts and autostart.\n';
  expect(await host.runUnprivileged('doctor')).toEqual({ status: 0, stdout, stderr: '' });
});

test('findings go to stdout, and their count to stderr', async () => {
  const host = new TestHost();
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
