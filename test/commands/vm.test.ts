import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { parseDomain } from '../../src/vms/libvirt';
import { F0, F1, F2, functionOf, statusOf, vgpusOf } from '../support/gpus';
import { A, B, fixture, L40S, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const SECOND = '0000:42:00.0';
const fileOf = (name) => `etc/libvirt/qemu/${name}.xml`;
const devicesOf = (host, name) => parseDomain(host.read(fileOf(name))).devices;
const idsOf = (host, name) => devicesOf(host, name).map(({ id }) => id);
const gpuOf = (id) => `${id.slice(0, 8)}00.0`;
const virsh = (host, words) => host.spawn(host.path('usr/bin/virsh'), words.split(' '));

/** Runs `vm set` on a domain's XML, as rpc gives it, and so starts no virsh. */
async function trySet(host, name, words) {
  const xml = host.exists(fileOf(name)) ? host.read(fileOf(name)) : host.domain(name);
  const result = await runInProcess(host.root, ['vm', 'set', '-', ...words.split(' ')], { domain: xml });
  if (result.status === 0) host.write(fileOf(name), result.stdout);
  return result;
}

async function set(host, name, words) {
  expect(await trySet(host, name, words)).toMatchObject({ status: 0 });
  return idsOf(host, name);
}

async function poolOf(cards, words = '') {
  const host = new TestHost({ cards });
  host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
  await runInProcess(host.root, `gpu set --all ${words}`.trim().split(' '));
  return host;
}

/** Puts shell text before the sandbox's virsh, in which $3 is the command. */
function beforeVirsh(host, text) {
  host.write(
    'usr/bin/virsh',
    host.read('usr/bin/virsh').replace('\n', () => `\n${text}\n`),
  );
}

describe('vm set', () => {
  test('changes a defined domain through virsh, once, and vm clear puts it back', async () => {
    const host = await poolOf(['L40S']);
    const xml = readFileSync(fixture('vms/libvirt-11.xml'), 'utf8').replace(/<name>.*</, '<name>-a $b<');
    host.write(fileOf('-a $b'), xml);
    const run = (command, ...words) =>
      host.run(['vm', command, ...words, '--', '-a $b', ...(command === 'set' ? ['4q'] : [])]);
    const added = { status: 0, stdout: `add ${F1} (NVIDIA L40S-4Q, a=1, spread) to -a $b\n`, stderr: '' };
    expect([await run('set', '--params=a=1', '--spread', '--dry-run'), host.read(fileOf('-a $b'))]).toEqual([
      added,
      xml,
    ]);
    expect(await run('set', '--params=a=1', '--spread')).toEqual(added);
    beforeVirsh(host, '[ "$3" != define ] || [ -e allowed ] || exit 1');
    expect(await run('set', '--params=a=1', '--spread')).toEqual({ status: 0, stdout: '', stderr: '' });
    host.write('allowed', '');
    expect((await run('clear')).stdout).toMatch(/^remove /);
    expect([host.read(fileOf('-a $b')), vgpusOf(host)]).toEqual([xml, {}]);
  });

  test.each([
    ['CRLF and a byte-order mark', (xml) => Buffer.from(`\ufeff${xml.replaceAll('\n', '\r\n')}`)],
    ['UTF-16', (xml) => Buffer.from(`\ufeff${xml}`, 'utf16le')],
    ['Latin-1', (xml) => Buffer.from(`<?xml version='1.0' encoding='ISO-8859-1'?>${xml}`, 'latin1')],
  ])('passes a file in %s through byte for byte', async (_, saved) => {
    const host = await poolOf(['T4']);
    host.write('in', saved('<domain>\n  <name>büro\x85</name>\n  <devices>\n  </devices>\n</domain>\n'));
    const text = 'mdevctl vm set - 2Q <in >out && ! cmp -s in out && mdevctl vm clear - <out | cmp - in';
    expect(await host.shell(text)).toEqual({ status: 0, stdout: '', stderr: '' });
  });

  test('takes the XML itself in a request, and never reads the requests as a domain', async () => {
    const host = await poolOf(['L40S']);
    const requests = [host.domain('a').replace('><', '>\r\n<'), '-'].map((domain) =>
      JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'vm.set', params: { domain, types: ['4Q'] } }),
    );
    const [changed, refused] = (await host.ok('rpc', { input: requests.join('\n') }))
      .trim()
      .split('\n')
      .map(JSON.parse);
    expect([parseDomain(changed.result).devices, changed.result.includes('\r\n'), refused.error.code]).toMatchObject([
      [{ id: F0 }],
      true,
      -32602,
    ]);
  });

  test('fills a GPU, then the next, then overbooks them evenly, and a second run moves nobody', async () => {
    const host = await poolOf(['L40S', 'L40S']);
    const names = [...'abcdefgh'];
    const ids = [];
    for (const name of names) ids.push(...(await set(host, name, '24Q')));
    expect(ids.map(gpuOf)).toEqual([L40S, L40S, SECOND, SECOND, L40S, SECOND, L40S, SECOND]);
    expect(new Set(ids).size).toBe(names.length);
    for (const [at, name] of names.entries()) expect(await set(host, name, '24Q')).toEqual([ids[at]]);
  });

  test('keeps sizes apart on GPUs that take one size, and spreads when asked', async () => {
    const host = await poolOf(['L40S', 'L40S', 'L40S']);
    const ids = [];
    for (const [name, words] of Object.entries({ a: '4Q', b: '8Q', c: '4A', d: '4Q --spread', e: '8Q -p 41:00.0' })) {
      ids.push(...(await set(host, name, words)));
    }
    expect(ids.map(gpuOf)).toEqual([L40S, SECOND, L40S, '0000:43:00.0', L40S]);
  });

  test("shares a function only when none is left, and never a stored vGPU's or another VM's own", async () => {
    const host = await poolOf(['L40S'], '1Q=1');
    host.domain('own', ...Array.from({ length: 29 }, (_, index) => functionOf(L40S, index + 3)));
    const ids = [];
    for (const name of 'abcd') ids.push(...(await set(host, name, '1Q')));
    expect(ids).toEqual([F1, F2, F1, F2]);
  });

  test('leaves a default alone while its VM runs and while its GPU is stopped', async () => {
    const host = await poolOf(['L40S', 'L40S']);
    await set(host, 'a', '48Q');
    await runInProcess(host.root, ['vm', 'prepare', host.path(fileOf('a'))]);
    expect([await set(host, 'a', '48Q'), await set(host, 'a', '24Q')]).toEqual([[F0], [F0]]);
    await runInProcess(host.root, ['vm', 'release', host.path(fileOf('a'))]);
    expect(await runInProcess(host.root, ['gpu', 'stop', '-p', L40S, '--disable'])).toMatchObject({ status: 0 });
    expect([await set(host, 'a', '24Q'), await set(host, 'b', '24Q')]).toEqual([[F0], [functionOf(SECOND, 0)]]);
  });

  test('changes a type in place, and keeps the device of a type that stays', async () => {
    const host = await poolOf(['L40S'], '--mixed');
    expect(await set(host, 'a', '4Q 8Q')).toEqual([F0, F1]);
    expect(await set(host, 'a', '12Q 8Q')).toEqual([F0, F1]);
    await set(host, 'a', '8Q');
    expect(devicesOf(host, 'a')).toMatchObject([{ id: F1, alias: 'ua-vgpu1', request: { type: 'NVIDIA L40S-8Q' } }]);
  });

  test('gives an mdev a UUID that stays, and a clone another', async () => {
    const host = await poolOf(['T4']);
    const ids = await set(host, 'a', '2Q 2Q');
    host.write(fileOf('clone'), host.read(fileOf('a')).replace('>a<', '>clone<'));
    expect(new Set([...ids, ...(await set(host, 'clone', '2Q 2Q'))]).size).toBe(4);
    expect(await set(host, 'a', '2Q 2Q')).toEqual(ids);
  });

  test.each([
    ['', true],
    ['--bind vfio-pci', false],
  ])('gives a VM a function without types, under `gpu set %s`', async (words, isManaged) => {
    const host = await poolOf(['Intel'], `--functions 2 ${words}`);
    for (const name of 'ab') await set(host, name, '8086:56C0');
    expect(devicesOf(host, 'b')).toMatchObject([{ id: '0000:41:00.2', isManaged, request: { type: '8086:56c0' } }]);
  });

  test.each([
    [['L40S'], '5Q', 'NVIDIA L40S-4Q'],
    [['L40S', 'T4'], 'T4-2Q -p 41:00.0', 'T4-2Q'],
    [['L40S', 'A10'], '4Q', 'NVIDIA A10-4Q'],
    [['L40S'], '48Q 48Q', 'room'],
  ])('on %j refuses %s', async (cards, words, hint) => {
    expect(await trySet(await poolOf(cards), 'a', words)).toEqual({
      status: 1,
      stdout: '',
      stderr: expect.stringContaining(hint),
    });
  });

  test('says how to enable the functions, and how to install the hook', async () => {
    const host = new TestHost({ cards: ['L40S', 'T4'] });
    host.write('run/virtqemud.pid', '');
    expect(await trySet(host, 'a', 'L40S-4Q')).toMatchObject({ status: 1, stderr: expect.stringContaining('gpu set') });
    expect(await trySet(host, 'a', 'T4-2Q')).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/install -D .* restart virtqemud\n/),
    });
  });

  test('refuses a domain that does not exist, and one that has no definition', async () => {
    const host = await poolOf(['T4']);
    host.write('run/libvirt/qemu/visitor.xml', '<domain><name>visitor</name></domain>');
    expect(await host.refused('vm set nobody 2Q')).toContain('virsh list --all');
    expect(await host.refused('vm set visitor 2Q')).toContain('transient');
  });
});

describe('vm start', () => {
  /** Two VMs that each need all of the first of two GPUs. */
  async function rivals() {
    const host = await poolOf(['L40S', 'L40S']);
    for (const name of 'ab') await set(host, name, '48Q -p 41:00.0');
    expect(await virsh(host, 'start a')).toMatchObject({ status: 0 });
    return host;
  }

  test('finds room where a plain start fails, and the VM gives it back', async () => {
    const host = await rivals();
    const other = functionOf(SECOND, 0);
    expect(await virsh(host, 'start b')).toMatchObject({ status: 1, stderr: expect.stringContaining('vm start') });
    expect(await host.ok('vm list')).toMatch(/^b .* shut off {2}by `vm start`$/m);
    expect(await host.run('vm start b')).toEqual({
      status: 0,
      stdout: `start b with ${other} (NVIDIA L40S-48Q)\n`,
      stderr: '',
    });
    expect([idsOf(host, 'b'), (await statusOf(host)).map(({ owner }) => owner)]).toEqual([[other], ['a', 'b']]);
    expect(await host.refused('vm start b')).toContain('already');
    await set(host, 'c', '48Q');
    expect(await host.refused('vm start c')).toContain('room');
    await virsh(host, 'shutdown b');
    expect(Object.keys(vgpusOf(host))).toEqual([F0]);
  });

  test.each(['define', 'start'])('leaves all as it was when `virsh %s` fails', async (command) => {
    const host = await rivals();
    beforeVirsh(host, `[ "$3" != ${command} ] || { echo 'error: no disk' >&2; exit 1; }`);
    const before = [host.read(fileOf('b')), vgpusOf(host)];
    expect(await host.run('vm start b')).toMatchObject({
      status: 1,
      stdout: '',
      stderr: expect.stringContaining('no disk'),
    });
    expect([host.read(fileOf('b')), vgpusOf(host)]).toEqual(before);
  });

  test('takes nothing from a VM that runs although virsh has failed', async () => {
    const host = await rivals();
    beforeVirsh(host, '[ "$3" != start ] || [ -n "$AGAIN" ] || { AGAIN=1 "$0" "$@"; exit 1; }');
    expect(await host.run('vm start b')).toMatchObject({ status: 1 });
    expect(Object.keys(vgpusOf(host))).toEqual([F0, ...idsOf(host, 'b')]);
  });

  test('gives a function to a domain that had its type as a mediated device', async () => {
    const host = await poolOf(['L40S', 'T4']);
    await set(host, 'a', 'T4-2Q');
    host.write(fileOf('a'), host.read(fileOf('a')).replace('GRID T4-2Q', 'NVIDIA L40S-4Q'));
    await host.ok('vm start a');
    expect([idsOf(host, 'a'), Object.keys(vgpusOf(host))]).toEqual([[F0], [F0]]);
  });

  test('gives a clone a UUID of its own, and starts a domain that asks for nothing', async () => {
    const host = await poolOf(['T4']);
    await set(host, 'a', '2Q');
    host.write(fileOf('clone'), host.read(fileOf('a')).replace('>a<', '>clone<'));
    host.domain('plain');
    for (const name of ['a', 'clone', 'plain']) await host.ok(`vm start ${name}`);
    expect(host.running()).toEqual([...idsOf(host, 'a'), ...idsOf(host, 'clone')].sort());
  });
});

describe('vm list', () => {
  const listOf = async (host) => JSON.parse((await runInProcess(host.root, ['vm', 'list', '--dumpjson'])).stdout);
  const outlooks = async (host) => Object.fromEntries((await listOf(host)).map((row) => [row.name, row.can_start]));

  test('shows where a VM runs, and which others could start', async () => {
    const host = await poolOf(['L40S']);
    for (const name of 'ab') await set(host, name, '48Q');
    host.domain('without');
    expect(await outlooks(host)).toEqual({ a: true, b: true });
    await virsh(host, 'start a');
    const device = { gpu: L40S, name: 'NVIDIA L40S-48Q', asks: true };
    expect(await listOf(host)).toMatchObject([
      { name: 'a', running: true, can_start: null, devices: [{ id: F0, ...device }] },
      { name: 'b', running: false, can_start: false, reason: expect.any(String), devices: [{ id: F1, ...device }] },
    ]);
  });

  test('does not say no where it cannot tell', async () => {
    const host = await poolOf(['A100'], '--mig');
    await set(host, 'a', '7-40C');
    host.inject({ fail_smi: 99 });
    expect(await outlooks(host)).toEqual({ a: null });
  });

  test('names a function without a type by its PCI ids, also while the VM runs', async () => {
    const host = await poolOf(['Intel'], '--functions 2 --bind vfio-pci');
    await set(host, 'a', '8086:56c0');
    await virsh(host, 'start a');
    expect(await host.ok('vm list')).toMatch(/8086:56c0 .* running/);
  });

  test("gpu modify of a VM's vGPU points to vm set", async () => {
    const host = await poolOf(['L40S']);
    await set(host, 'a', '4Q');
    await virsh(host, 'start a');
    expect(await host.refused(`gpu modify ${F0} -t 8Q`)).toContain('`mdevctl vm set a TYPE`');
  });

  test('tells of the VMs that name a device, whoever manages them', async () => {
    const host = await poolOf(['L40S'], '4Q=2');
    host.store(A);
    for (const [name, id] of Object.entries({ stored: A, missing: B, first: F0, second: F0, vacant: F2 }))
      host.domain(name, id);
    host.write('sys/bus/pci/devices/0000:05:00.0/class', '0x020000\n');
    host.domain('network', '0000:05:00.0');
    host.write('etc/pve/qemu-server/1.conf', `name: pve\x1b\nargs: -device vfio-pci,host=${F1}\n`);
    await virsh(host, 'start first');
    expect(await outlooks(host)).toEqual({
      stored: true,
      missing: false,
      first: null,
      second: false,
      vacant: false,
      'pve\x1b': true,
    });
    expect(await host.ok('vm list')).not.toContain('\x1b');
  });
});
