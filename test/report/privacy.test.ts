import { readFileSync, rmSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createHost } from '../../src/cli/create-host';
import { Log } from '../../src/common/log';
import { formatReport } from '../../src/report/format';
import { makeReport } from '../../src/report/report';
import { Interrupts } from '../../src/system/interrupts';
import { INSTALLED_HOOK } from '../../src/vms/hook';
import { F0, F1, F2, F3, gpuFile } from '../support/gpus';
import { A, AP, C, CALLOUTS, fixture, L40S, TestHost } from '../support/host';
import { answerOf, askingDomain, ok, replicaFrom } from '../support/replica';

const xmlText = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);
const VM_UUID = '794c7a68-b383-40b4-9ecf-e5c8bc7edf3c';
const GPU_UUID = '5eed5eed-1234-4abc-8def-0123456789ab';

/** A host that has these names in every place where a real one can. Its processes, name and journal are stand-ins. */
async function reportWith({ vm, guest, gone, owner, host: hostName, serial }, keepsNames = false) {
  const host = new TestHost({ cards: ['L40S'] });
  await ok(host.root, `gpu set -p ${L40S} 4Q=2 --params frame_rate_limiter=0`);
  await ok(host.root, ['gpu', 'take', '-t', '4Q', `--owner=${owner}`]);
  await ok(host.root, ['vm', 'prepare', askingDomain(host, 'claimant', F3, 'L40S-4Q', VM_UUID)]);
  rmSync(host.path('etc/libvirt/qemu/claimant.xml'));
  const claim = `run/mdevctl-claims/${F3}`;
  host.write(
    claim,
    host.read(claim).replace('"claimant"', () => JSON.stringify(vm)),
  );
  host.write('run/mdevctl-claims/.torn', `{"claimants":[{"name":"${gone}`);
  host.write(`run/mdevctl-devices/${A}`, { identity: 't 1', owner, startedFor: vm });
  host.write('run/mdevctl/domain.7.xml', 'SECRET');
  const domain = readFileSync(fixture('vms/libvirt-11.xml'), 'utf8')
    .replace(/<name>.*</, () => `<name>${xmlText(vm)}<`)
    .replace('<audio', "<graphics type='vnc' passwd='SECRET'/>\n    <audio");
  for (const place of ['etc/libvirt/qemu', 'etc/libvirt/qemu/autostart', 'run/libvirt/qemu'])
    host.write(`${place}/${vm}.xml`, domain);
  host.write(`etc/libvirt/qemu/${vm}-old.xml`, `<domain><name>${xmlText(vm)}</name><SECRET`);
  host.write(
    'etc/pve/qemu-server/101.conf',
    `#SECRET\nname: ${guest}\ncipassword: SECRET\nhostpci0: mapping=pool,romfile=SECRET\nargs: -object secret,data=SECRET -uuid ${VM_UUID}\n[SECRET]\nname: SECRET\n`,
  );
  host.write(
    'etc/pve/mapping/pci.cfg',
    `pool\n\tdescription SECRET\n\tmap node=${hostName},path=${F1},description=SECRET\n`,
  );
  host.write(gpuFile(L40S), `// for the VM ${vm}\n${host.read(gpuFile(L40S))}`);
  host.store(C, 'matrix', { mdev_type: AP, start: 'manual', note: `VM ${guest}` });
  if (vm.startsWith('x')) host.write(`etc/mdevctl.d/${vm}/${guest}.bak`, 'SECRET');
  host.write(`${CALLOUTS}/off`, '#!/bin/sh\n# SECRET\n');
  host.write(INSTALLED_HOOK, '#!/bin/sh\n# SECRET\n', 0o755);
  host.write(`sys/bus/pci/devices/${F0}/nvidia/vm_name`, vm);
  host.write(`sys/bus/pci/devices/${L40S}/serial_number`, serial);

  const caller = { log: new Log('error', () => {}), output: { progress() {} }, interrupts: new Interrupts() };
  const settings = { root: host.root, scriptSeconds: 60, lockSeconds: 60, sriovSeconds: 60 };
  const real = createHost(settings, caller);
  const processes = {
    ...real.machine.processes,
    openFiles: () => [{ pid: 812, descriptor: '9', path: host.path(`dev/vfio/${F0}`) }],
    nameOf: () => `qemu:${vm}`.slice(0, 15),
    commandLine: () => [
      'qemu',
      '-name',
      `guest=${vm.replaceAll(',', ',,')},process=qemu:x`,
      '-uuid',
      VM_UUID,
      '-drive',
      'SECRET',
    ],
  };
  const journal = `mdevctl[1]: in use by process 9 (kvm, VM ${gone}), as the VM ${guest} on host ${hostName}.example.org; owner ${JSON.stringify(owner)}\n`;
  const run = async (tool, args) => {
    const outcome = await real.tools.run(tool, args);
    if (tool === 'journalctl') return { ...outcome, stdout: journal };
    if (args[1] === '-sc')
      return { ...outcome, status: 255, stdout: `Unable to ask GPU-${GPU_UUID} (${serial}): VM ${vm} is busy\n` };
    const stdout = outcome.stdout
      .replace(/(Serial Number *: ).*/, (_, key) => `${key}${serial}\n    VM Name : ${vm}`)
      .replace(
        /(GPU UUID *: ).*/,
        `$1GPU-${GPU_UUID}\n    Processes\n        Process ID : 5\n            Type : C\n            Name : /home/SECRET`,
      );
    return { ...outcome, stdout };
  };
  const standIn = {
    root: host.root,
    machine: { ...real.machine, processes, isRoot: () => true, hostName: () => `${hostName}.example.org` },
    tools: { run, isDaemonRunning: () => true, runsOf: () => [] },
    scripts: real.callouts.scripts,
  };
  const report = formatReport(await makeReport(createHost(settings, caller, standIn), keepsNames));
  rmSync(host.root, { recursive: true });
  return report;
}

/** Each name has a mark of its own in it, which nothing else in a report has. */
const nameWith = (mark, characters) => {
  const part = fc.string({ unit: fc.constantFrom(...characters), maxLength: 4 });
  return fc.tuple(part, part).map(([before, after]) => `x${before}${mark}${after}x`);
};
const ANY = [...'aZ09 -_.,:="\'\\&<*[$é日😀'];
const planted = fc.record({
  vm: nameWith('Qjv', ANY),
  guest: nameWith('qjg', 'aZ09-.'),
  gone: nameWith('qjx', 'aZ09-_'),
  owner: nameWith('qjo', [...ANY, '/']),
  host: nameWith('qjh', 'aZ09-'),
  serial: fc.integer({ min: 1e12, max: 9e12 }).map(String),
});

test('no planted name, serial number or secret is in a report, and each name is replaced in one way', async () => {
  const property = fc.asyncProperty(planted, async (names) => {
    const report = await reportWith(names);
    expect(
      report.match(
        new RegExp(`.{0,60}(qj[vgxoh]|SECRET|qcow2|52:54:00|${names.serial}|${VM_UUID}|${GPU_UUID}).{0,20}`, 'i'),
      ),
    ).toBeNull();
    const rows = JSON.parse(await ok(await replicaFrom(report), 'status --dumpjson'));
    const [held, mapped, leased] = [F0, F1, F2].map((id) => rows.find((row) => row.id === id));
    expect([held.named_by, mapped.named_by.length, leased.owner]).toEqual([[held.holders[0].vm], 1, 'anon-owner-1']);
    expect(JSON.parse(report).journal[0]).toContain(`the VM ${mapped.named_by[0]} on`);
    expect(
      JSON.parse(report)
        .findings.map(({ cause }) => cause)
        .join(),
    ).toContain(held.named_by[0]);
    expect(rows.find((row) => row.id === F3).owner).toBe(held.named_by[0]);
    expect(report).toContain(A);
  });
  await fc.assert(property, { seed: 26, numRuns: 15 });
});

test('a VM that is named like a word of the hardware spoils nothing else', async () => {
  const plain = { vm: 'qjv', guest: 'qjg', gone: 'qjx', owner: 'qjo', host: 'qjh', serial: '1324021000001' };
  const answers = async (names) => {
    const report = await reportWith({ ...plain, ...names });
    const replica = await replicaFrom(report);
    const lines = ['gpu types --dumpjson', 'export', 'list -d', `gpu set -p ${L40S} 4Q=5 --dry-run`];
    const said = JSON.parse(report).tool_calls.map(({ outcome }) => outcome.stdout.replace(/^Timestamp.*/m, ''));
    const texts = [
      ...said,
      ...(await Promise.all(lines.map((line) => answerOf(replica, line)))).map(({ stdout }) => stdout),
    ];
    return texts.map((text) => text.replace(/anon-\w+-\d+/g, 'NAME'));
  };
  const expected = await answers({});
  for (const names of [
    { vm: '0', guest: 'nvidia', owner: 'gpu', host: '41' },
    { vm: 'NVIDIA L40S-4Q', guest: 'L40S', owner: 'Disabled', host: 'matrix' },
    { vm: F0, guest: 'manual', owner: 'frame', host: 'vfio' },
  ]) {
    expect(await answers(names)).toEqual(expected);
  }
});

test('--keep-names keeps names, and nothing else that is hidden', async () => {
  const report = await reportWith(
    { vm: 'qjv', guest: 'qjg', gone: 'qjx', owner: 'qjo', host: 'qjh', serial: '1324021000001' },
    true,
  );
  for (const name of ['qjv', 'qjg', 'qjx', 'qjo', 'qjh.example.org', VM_UUID]) expect(report).toContain(name);
  expect(report.match(`SECRET|1324021000001|${GPU_UUID}`)?.[0]).toBeUndefined();
});
