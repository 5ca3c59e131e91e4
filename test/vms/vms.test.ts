import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { F0, F1, F2, statusOf, vgpusOf } from '../support/gpus';
import { A, auto, B, fixture, L40S, NVIDIA, PROJECT, TestHost, withFsHook } from '../support/host';

const WRITTEN = readFileSync(fixture('vms/libvirt-11.xml'), 'utf8');

describe("libvirt's files", () => {
  test.each([WRITTEN.slice(0, -20), '', '<!DOCTYPE d [<!ENTITY e "x">]><domain><name>&e;</name></domain>'])(
    'that cannot be parsed (%#) are a warning',
    async (xml) => {
      const host = new TestHost();
      host.store(A);
      host.domain('sound', A);
      const path = host.write('etc/libvirt/qemu/bad.xml', xml);
      const { status, stdout, stderr } = await host.run('status --dumpjson');
      expect([status, JSON.parse(stdout)[0].named_by, stderr]).toEqual([0, ['sound'], expect.stringContaining(path)]);
    },
  );

  test('are unknown to a user who may not read them', async () => {
    const host = new TestHost();
    host.store(A);
    host.domain('desk', A);
    chmodSync(host.path('etc/libvirt/qemu/desk.xml'), 0);
    const { stdout, stderr } = await host.runUnprivileged('status --dumpjson');
    expect([JSON.parse(stdout)[0].named_by, stderr]).toEqual([null, '']);
  });

  test('are read by none of the commands that libvirt calls', async () => {
    const host = new TestHost();
    host.domain('desk', A);
    const commands = [
      `define -u ${A} -p ${NVIDIA} -t 2Q`,
      'list -d --dumpjson',
      'list',
      `start -u ${A}`,
      `modify -u ${A} -a`,
      `stop -u ${A}`,
      `undefine -u ${A}`,
    ];
    for (const words of commands) await host.ok(words, withFsHook({ log: host.path('log') }));
    expect(host.read('log')).not.toMatch(/etc\/(libvirt|pve)/);
  });
});

test('--prune keeps what a VM names, and the commands that remove such a device warn', async () => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${L40S} 4Q=3`);
  host.store(A);
  host.domain('desk-9', F2, A);
  expect(await host.ok('status')).toMatch(new RegExp(`NAMED BY\n[^]*${F2} .* desk-9\n`));
  expect(await host.run(`gpu set -p ${L40S} 4Q=1 --prune`)).toMatchObject({ status: 0, stderr: '' });
  expect(Object.keys(vgpusOf(host))).toEqual([F2]);
  for (const [words, fate] of [
    [`gpu set -p ${L40S} 8Q=3 --prune`, 'gets the type NVIDIA L40S-8Q'],
    ['gpu clear --all', 'is removed'],
    ['apply - --prune', `${A} on matrix is removed`],
  ]) {
    expect((await host.run(`${words} --dry-run`, { input: [] })).stderr).toContain(
      `${fate}, and the VM desk-9 names it`,
    );
  }
});

describe("libvirt's hook", () => {
  const hook = (host, name, phase, input, env = {}) =>
    host.spawn(`${PROJECT}/packaging/libvirt-hook`, [name, ...phase.split(' '), '-'], { input, env });
  const QUIET = { status: 0, stdout: '' };

  test('starts what is stored, and stops the manual devices that it started', async () => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${L40S} 4Q=2`);
    host.reboot();
    host.store(A);
    host.store(B, 'matrix', auto());
    const [first, second] = [host.domain('first', A, B, F1, '0000:05:00.0'), host.domain('second', A)];
    expect(await hook(host, 'first', 'start begin', first)).toMatchObject(QUIET);
    expect(vgpusOf(host)).toEqual({});
    expect(await hook(host, 'first', 'prepare begin', first)).toMatchObject(QUIET);
    for (const phase of ['prepare begin', 'release end'])
      expect(await hook(host, 'second', phase, second)).toMatchObject(QUIET);
    expect(Object.keys(vgpusOf(host))).toEqual([F1, A, B]);
    expect(await hook(host, 'first', 'release end', first)).toMatchObject(QUIET);
    expect(Object.keys(vgpusOf(host))).toEqual([F1, B]);
  });

  test('leaves a device that someone has started anew, or that another VM holds', async () => {
    const host = new TestHost();
    for (const uuid of [A, B]) host.store(uuid);
    const xml = host.domain('first', A, B);
    await hook(host, 'first', 'prepare begin', xml);
    await host.shell(`mdevctl stop -u ${A} && mdevctl start -u ${A}`);
    await host.hold(B, 'guest=other');
    expect([await hook(host, 'first', 'release end', xml), host.running()]).toMatchObject([QUIET, [A, B]]);
  });

  test("fails the VM with a script's reason, and starts nothing", async () => {
    const host = new TestHost();
    for (const uuid of [A, B]) host.store(uuid);
    host.script('s', { 'pre/start': `[ "\${10}" != ${B} ] || { echo no licence >&2; exit 1; }` });
    const result = await hook(host, 'vm', 'prepare begin', host.domain('vm', A, B));
    expect([result, host.running()]).toEqual([
      { status: 1, stdout: '', stderr: expect.stringContaining('no licence') },
      [],
    ]);
  });

  test('does nothing under another mdevctl', async () => {
    const host = new TestHost();
    host.write('usr/bin/mdevctl', '#!/bin/sh\nexit 2', 0o755);
    expect(await hook(host, 'vm', 'prepare begin', '', { PATH: host.path('usr/bin') })).toMatchObject(QUIET);
  });
});

describe('a lease', () => {
  const take = async (host, owner, type = 'L40S-4Q') =>
    (await host.ok(['gpu', 'take', '-t', type, '--owner', owner])).trim();

  test('gives its owner one vGPU, however many ask at once', async () => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${L40S}`);
    const owner = '../a b/"c"';
    expect(await Promise.all([1, 2, 3].map(() => take(host, owner)))).toEqual([F0, F0, F0]);
    await host.ok(`gpu set -p ${L40S} 4Q=1`);
    expect((await statusOf(host)).map((row) => [row.owner, row.defined])).toEqual([
      [owner, false],
      [null, true],
    ]);
    for (let count = 0; count < 2; count++) await host.ok(['gpu', 'release', '--owner', owner]);
    expect(Object.keys(vgpusOf(host))).toEqual([F1]);
  });

  test.each([
    ['L40S-4Q', (id) => `mdevctl gpu release ${id} && mdevctl gpu take -t L40S-4Q`],
    ['T4-2Q', (id) => `mdevctl stop -u ${id} && mdevctl start -u ${id} -p ${NVIDIA} -t 2Q`],
  ])("of a %s ends with its vGPU, and frees no other's", async (type, remake) => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${L40S}`);
    const id = await take(host, 'vm', type);
    await host.shell(remake(id));
    await host.ok('gpu release --owner vm');
    expect([await statusOf(host), await take(host, 'vm', type)]).toMatchObject([
      [{ id, owner: null }],
      expect.not.stringContaining(id),
    ]);
  });

  test.each(['>/dev/full', '> >(exec <&-; touch gone)'])(
    'is not begun by a take that cannot print to %s',
    async (target) => {
      const host = new TestHost();
      const { status } = await host.shell(
        `exec ${target}; [ -c /dev/stdout ] || until [ -e gone ]; do :; done; mdevctl gpu take -t T4-2Q --owner vm`,
      );
      expect([status, vgpusOf(host)]).toEqual([1, {}]);
    },
  );
});

describe.skipIf(spawnSync('promtool', ['--version']).error)('promtool', () => {
  test('accepts the metrics, whatever VMs are called', async () => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${L40S} 4Q=2`);
    await host.ok(`gpu release ${F1}`);
    await host.ok(['gpu', 'take', '-t', 'T4-2Q', '--owner', 'a"b\\\tc']);
    await host.hold(F0, 'guest=a"} 1\nforged{x="\\\x1b\u0085');
    host.domain('x\\"y', F0);
    const metrics = await host.ok('status --metrics');
    expect(await host.spawn('promtool', ['check', 'metrics'], { input: metrics })).toEqual({
      status: 0,
      stdout: '',
      stderr: '',
    });
    expect(metrics).not.toMatch(/^forged/m);
    expect(metrics).toContain(`mdevctl_gpu_as_stored{gpu="${L40S}"} 0\n`);
    expect(metrics).toContain(`mdevctl_gpu_memory_free_bytes{gpu="${L40S}"} ${40 * 2 ** 30}\n`);
    expect(metrics.match(/^mdevctl_device_running.* \d$/gm).map((line) => line.at(-1))).toEqual(['1', '1', '0']);
    expect(/^mdevctl_device_in_use.*forged.* 1$/m.test(metrics)).toBe(process.getuid() === 0);
  });

  test('accepts the example of an alert', async () => {
    expect(
      (await new TestHost().spawn('promtool', ['check', 'rules', `${PROJECT}/examples/prometheus/alerts.yml`])).status,
    ).toBe(0);
  });
});

test("the example timer's command writes the metrics", async () => {
  const host = new TestHost();
  const [, command] = /^ExecStart=(.*)/m.exec(
    readFileSync(`${PROJECT}/examples/prometheus/mdevctl-metrics.service`, 'utf8'),
  );
  await host.shell(command);
  expect(host.read('mdevctl.prom')).toBe(await host.ok('status --metrics'));
});
