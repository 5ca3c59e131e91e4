/** What is stored keeps its id and its room, comes back from an export, and is not taken from a VM in silence. */
import '../support/pauses';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { THIS_MACHINE } from '../../src/system/machine';
import { driverState, functionOf, gpuFile, statusOf, vgpusOf } from '../support/gpus';
import { A, B, L40S as GPU, letGo, PAUSE, reached, TestHost, until, withFsHook } from '../support/host';
import { QuickHost } from '../support/quick-host';

const SECOND = '0000:42:00.0';
const [F0, F1, , , , , , F7] = Array.from({ length: 8 }, (_, index) => functionOf(GPU, index));

describe.each([
  ['A10', '3Q=8', [`-p ${F1} -t nvidia-592`, `-p ${F1} -t nvidia-597`]],
  ['A10', '--mixed 8Q=1 4Q=1', [`-p ${F0} -t nvidia-595`, `-p ${F7} -t nvidia-588`]],
  ['A10', '', [`-p ${F7} -t nvidia-597`, `-p ${F7} -t nvidia-597`]],
  ['A30', '2-12C=2', [`-p ${F0} -t nvidia-690`, `-p ${F7} -t nvidia-688`]],
  ['T4', '', [`-p ${GPU} -t nvidia-231`]],
  ['T4', '16Q=1', [`-p ${GPU} -t nvidia-222`, `-p ${GPU} -t nvidia-234`]],
  ['A30', '2-12C=1', [`-p ${F7} -t nvidia-689 --auto --start`]],
])('an %s with %j and the plain definitions %j', (card, layout, defines) => {
  async function prepared() {
    const host = new QuickHost([card]);
    await host.ok(`gpu set --all ${layout}`);
    for (const [index, words] of defines.entries()) await host.ok(`define -u ${[A, B][index]} ${words}`);
    return host;
  }

  test('passes the check against its export, which restores it', async () => {
    const [host, other] = [await prepared(), new QuickHost([card])];
    const input = await host.ok('export');
    await other.ok('apply -', { input });
    expect(await statusOf(other)).toEqual(await statusOf(host));
    for (const each of [host, other]) await each.ok('apply - --check --prune', { input });
  });

  test('keeps its vGPUs and its manual definitions through a file of counts', async () => {
    const host = await prepared();
    const rows = await statusOf(host);
    const types = rows.filter(({ start }) => start === 'auto').map(({ type }) => type);
    const counts = Object.fromEntries(types.map((type) => [type, types.filter((each) => each === type).length]));
    for (const flag of ['', '--prune'])
      await host.ok(`apply - ${flag}`, { input: { gpus: [{ match: card, counts }] } });
    expect(await statusOf(host)).toEqual(rows);
  });
});

describe.each([550, 580])('on driver %i, take leaves a stopped vGPU its room', (branch) => {
  test.each([
    ['L40S', '--mixed 24Q=1 12Q=1', '4Q'],
    ['A10', '--mixed 8Q=2', '1B'],
    ['H100-NVL', '--mixed 47C=1 23C=1', 'H100L-6C'],
    ['L4', '12Q=1', '4Q'],
    ['A100', '4-20C=1 2-10C=1', '1-5C'],
    ['A30', '2-12C=1', '1-6C'],
  ])('on the %s with %s, and goes on to an empty GPU for a %s', async (card, layout, type) => {
    const host = new QuickHost([card, card], branch);
    await host.ok(`gpu set -p ${GPU} ${layout}`);
    const stored = vgpusOf(host);
    await host.ok(`gpu release ${Object.entries(driverState(host).seats).sort(([, a], [, b]) => a - b)[0][0]}`);
    while ((await host.run(`gpu take -t ${type} -p ${GPU}`)).status === 0);
    await host.ok(`gpu set -p ${SECOND} ${type.includes('1-') ? '--mig' : ''}`);
    const id = (await host.ok(`gpu take -t ${type}`)).trim();
    expect(driverState(host, SECOND).seats).toHaveProperty([id]);
    await host.ok('gpu start');
    expect(vgpusOf(host)).toMatchObject(stored);
  });
});

test.each([550, 580])(
  'on driver %i, new vGPUs on the functions of pruned ones share as few instances as will do',
  async (branch) => {
    const host = new QuickHost(['RTX-PRO-6000'], branch);
    await host.ok('gpu set --all 1-24Q=3');
    await host.ok('gpu set --all 1-6Q=3 --prune');
    expect(driverState(host).instances).toHaveLength(1);
  },
);

test.each([535, 580])(
  "on driver %i, gpu set takes a stale claim's slices, also where it plans twice",
  async (branch) => {
    const host = new QuickHost(['A30'], branch);
    await host.ok('gpu set --all --mig');
    await host.ok(`define -u ${A} -p ${F0} -t nvidia-689`);
    await host.ok('vm prepare -', { input: host.domain('desk-9', A) });
    const clock = vi.spyOn(THIS_MACHINE, 'uptimeSeconds').mockReturnValue(THIS_MACHINE.uptimeSeconds() + 601);
    onTestFinished(() => clock.mockRestore());
    await host.ok('gpu set --all 2-12C=2');
    expect(driverState(host).instances).toEqual(['5:0', '5:2']);
    expect([host.running().includes(A), host.stored(A, F0).start]).toEqual([false, 'manual']);
  },
);

test('a driver that does not show where a vGPU sits is known to keep sizes apart', async () => {
  const host = new QuickHost(['RTX-PRO-6000'], 550);
  const line = 'gpu set --all 1-24Q=1 1-12Q=1 1-6Q=1 1-3Q=1 --prune';
  await host.ok(line);
  expect(await host.ok(line)).toBe('');
});

test.each([
  [`gpu set -p ${GPU} 4Q=0`],
  [`gpu set -p ${GPU} 8Q=1 --prune`],
  [`gpu clear -p ${GPU}`],
  ['apply empty.json --prune'],
])('`%s` warns of the VM that names a vGPU, though it has had to wait for the lock', async (line) => {
  const host = new TestHost({ cards: ['L40S', 'T4'] });
  await host.ok(`gpu set -p ${GPU} 4Q=1`);
  host.domain('desk-9', F0);
  host.write('empty.json', { gpus: [] });
  host.script('slow', { 'pre/start': PAUSE });
  const first = host.run(`gpu set -p ${SECOND} 2Q=1`);
  await reached(host);
  const second = host.run(line);
  await until(() => second.printed.stderr.includes('Waiting'));
  letGo(host);
  const { status, stderr } = await second;
  expect([(await first).status, status, stderr.match(/the VM desk-9 names it/g)?.length]).toEqual([0, 0, 1]);
});

test.each([
  ['Intel', '', '--functions 2 --bind vfio-pci', '1'],
  ['B60', '--functions 1 --bind host', '--bind vfio-pci', '1'],
  ['Intel', '--functions 1 --bind vfio-pci', '--functions 2 --bind host', '0'],
])(
  'on the %s with %j, a second `gpu set %s` finishes one that was killed, and probing is %s again',
  async (card, initial, wanted, probing) => {
    const AUTOPROBE = `sys/bus/pci/devices/${GPU}/sriov_drivers_autoprobe`;
    const line = `gpu set --all ${wanted}`;
    const outcomeOf = (host) => ({
      file: host.read(gpuFile(GPU)),
      probing: host.read(AUTOPROBE).trim(),
      isForVms: host.exists('sys/bus/pci/devices/0000:41:00.1/vfio-dev'),
    });
    const outcomes = [];
    const leftAt = new Set();
    for (let at = 1, isKilled = true; isKilled; at++) {
      const host = new QuickHost([card]);
      host.write(AUTOPROBE, `${probing}\n`);
      if (initial) await host.ok(`gpu set --all ${initial}`);
      const hook = withFsHook({
        match: '^rename .*(autoprobe|driver_override|sriov_numvfs|json)$',
        at,
        signal: 'SIGKILL',
      });
      isKilled = (await host.spawn('mdevctl', line.split(' '), hook)).status === 'SIGKILL';
      leftAt.add(host.read(AUTOPROBE).trim());
      await host.ok(line);
      outcomes.push(outcomeOf(host));
    }
    expect(leftAt).toEqual(new Set(['0', '1']));
    expect(outcomes).toEqual(
      outcomes.map(() => ({ ...outcomes.at(-1), probing, isForVms: wanted.includes('vfio-pci') })),
    );
  },
);
