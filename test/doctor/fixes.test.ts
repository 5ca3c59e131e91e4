import { describe, expect, test } from 'vitest';
import { ALL_CHECKS } from '../../src/doctor/checks';
import { DEVICE_CHECKS } from '../../src/doctor/device-checks';
import { TestHost } from '../support/host';
import { ok, rows } from '../support/quick';
import { CASES } from './cases';
import { examine, runAsPrinted } from './hosts';

/** The checks that no command on a sandbox can mend, and what each takes. */
const NOT_MENDED_HERE = {
  'function-driver': 'a kernel; test/kernel runs its fix',
  'gpu-driver': 'a kernel; test/kernel runs its fix for the stub. Another driver takes a person',
  'nvidia-vgpu-module': "NVIDIA's driver",
  'nvidia-daemons': "NVIDIA's driver",
  'gvt-unavailable': 'a GPU with GVT-g',
  'display-mode': "NVIDIA's displaymodeselector, and a reboot",
  'max-vfs-unset': 'a reboot',
  'gvt-off': 'a reboot',
  'iommu-off': 'the firmware, and a reboot',
  'sriov-mmio': 'the firmware, and a reboot',
  'sriov-unsupported': 'another driver',
  'libvirt-too-old': 'an upgrade',
  'types-unreadable': "a person who reads the driver's log",
  'gpu-unchecked': "a person who reads the driver's log",
  'gpu-settings-unchecked': "a person who reads the driver's log",
  'no-iommu-group': "a person who reads the driver's log",
  'mdev-not-loaded': 'a person who knows the hardware',
  'no-parents': 'a person who knows the hardware',
  'questionable-gpu-file': 'a person who knows what was meant',
  'vms-unchecked': 'a person who knows what was meant',
  'vm-unknown': 'a person who knows what was meant',
  'vm-takes-whole-gpu': 'a person who knows what was meant',
};
/** Their fix is to ask again as root, which commands/doctor.test.ts runs. */
const WITHOUT_ROOT = ['holders-unchecked', 'claims-unchecked'];

/** A promise of earlier releases, so it is spelled out. */
const ERRORS = [
  ...['unreadable-definition', 'unknown-type', 'parent-letter-case', 'too-many-auto-devices'],
  ...['auto-under-several-parents', 'unreadable-gpu-file', 'gpu-model-changed', 'gpu-differs'],
  ...['device-unknown', 'device-stopped', 'device-in-use', 'vm-unknown'],
];

test('every check has a fix that is run here, or is listed with what it takes', () => {
  const checks = new Set([...ALL_CHECKS, ...DEVICE_CHECKS].map(({ id }) => id));
  const mended = Object.keys(CASES).filter((id) => CASES[id].mended);
  const listed = Object.keys(NOT_MENDED_HERE);
  expect([...mended, ...listed, ...WITHOUT_ROOT].sort()).toEqual([...checks].sort());
  expect(listed.filter((id) => !CASES[id]?.byHand && !CASES[id]?.onHardware)).toEqual([]);
});

describe.each(Object.entries(CASES))('%s', (id, { mended = {}, byHand = {}, onHardware = {}, quiet }) => {
  async function arranged(arrange) {
    const host = new TestHost({ cards: arrange.cards });
    const options = { words: [], ...(await arrange(host)) };
    const before = host.snapshot();
    const { status, findings } = await examine(host, ...options.words);
    expect(host.snapshot()).toEqual(before);
    expect(status).toBe(Number(findings.some(({ severity }) => severity === 'error')));
    const vmName = options.words[0]?.split('--vm=')[1];
    const listed = vmName && JSON.parse(await ok(host, 'vm list --dumpjson')).find(({ name }) => name === vmName);
    if (listed && listed.can_start !== null) expect(listed.can_start && !listed.needs_vm_start).toBe(status === 0);
    for (const { fix } of findings) {
      expect(fix).toMatch(/^\S[^\n]*$/);
      expect(fix.replaceAll(host.root, '')).not.toMatch(
        /\b(TYPE|COUNT|PARENT|ELSEWHERE|DRIVER|N|shutdown VM|-p GPU)\b/,
      );
    }
    return { host, options, findings, finding: findings.find(({ check }) => check === id) };
  }

  async function firing(arrange, mends) {
    const found = await arranged(arrange);
    const { severity = ERRORS.includes(id) ? 'error' : 'warning', fix = /./ } = found.options;
    expect(found.finding, JSON.stringify(found.findings)).toMatchObject({
      severity,
      mends,
      fix: expect.stringMatching(fix),
    });
    return found;
  }

  test.each(Object.entries(mended))('%s: its fix runs as printed, and mends it', async (_, arrange) => {
    const { host, options, findings, finding } = await firing(arrange, true);
    const ids = async () => (await rows(host)).map((row) => row.id);
    const before = options.keepsVgpus ? await ids() : [];
    const { status, stderr } = await runAsPrinted(host, finding.fix);
    expect(status, `${finding.fix}\n${stderr}`).toBe(0);
    const after = (await examine(host, ...options.words)).findings;
    // A GPU that has been forgotten is a new one again.
    const isNew = ({ check }) => !['sriov-disabled', ...findings.map((each) => each.check)].includes(check);
    const isLeft = ({ check, subject }) => check === id && subject === finding.subject;
    expect(
      after.filter((each) => isLeft(each) || isNew(each)),
      finding.fix,
    ).toEqual([]);
    expect(options.keepsVgpus ? await ids() : []).toEqual(expect.arrayContaining(before));
    expect(host.exists('pwned')).toBe(false);
  });

  test.each(Object.entries(byHand))('%s: it says that no command mends it', async (_, arrange) => {
    const { host, finding } = await firing(arrange, false);
    expect(finding.fix).toMatch(/\S {2}# no command mends this: \w/);
    expect((await host.spawn('sh', ['-nc', finding.fix])).status).toBe(0);
  });

  test.each(Object.entries(onHardware))('%s: its fix is a command, and stays in the sandbox', async (_, arrange) => {
    const { host, finding } = await firing(arrange, true);
    expect(finding.fix).not.toMatch(/ \/sys/);
    expect((await host.spawn('sh', ['-nc', finding.fix])).status).toBe(0);
  });

  test('stays quiet on a similar host', async () => {
    expect((await arranged(quiet)).finding).toBeUndefined();
  });
});
