import { describe, expect, test } from 'vitest';
import { driverState, gpuFile, gpuState, statusOf } from '../support/gpus';
import { A, A10, auto, B, FLEX, L40S, NVIDIA, TestHost } from '../support/host';

const USUAL = [
  `${L40S} --mixed 24Q=1 4Q=2 --params a=1`,
  `${A10} 8Q=2`,
  `${NVIDIA} 2Q=1 --params b=2`,
  `${FLEX} --functions 3 --bind vfio-pci`,
  '00:02.0 i915-GVTg_V5_8=1',
];

async function busyHost(sets = USUAL, cards = undefined) {
  const host = new TestHost({ cards });
  for (const words of sets) await host.ok(`gpu set -p ${words}`);
  await host.ok(`define -u ${A} -p matrix -t vfio_ap-passthrough --auto --start`);
  return host;
}

const apply = (host, input, flags = '') => host.run(`apply - ${flags}`, { input });
const countsOn = async (host) => {
  const counts = {};
  for (const { name, gpu, running } of await statusOf(host))
    counts[name ?? gpu] = (counts[name ?? gpu] ?? 0) + Number(running);
  return counts;
};

test.each([
  [USUAL, undefined],
  [
    ['41:00.0 3-20C=1 1-5C=2', '42:00.0 1-6C=2 2-12C=1', '43:00.0 --mig', '44:00.0 --mixed'],
    ['A100', 'A30', 'RTX-PRO-6000', 'L40S'],
  ],
])('an export of %j gives a second host the same devices and files', async (sets, cards) => {
  const host = await busyHost(sets, cards);
  if (!cards) {
    await host.ok(`define -u ${B} -p ${NVIDIA} -t 16Q`);
    const [{ id }] = await statusOf(host, `-p ${A10}`);
    await host.ok(['modify', '-u', id, '--addattr', 'nvidia/vgpu_params', '--value', ' c=3']);
    await host.ok('gpu start');
  }
  const [input, other] = [await host.ok('export'), new TestHost({ cards })];
  const before = other.snapshot();
  expect([(await apply(other, input, '--check')).status, other.snapshot()]).toEqual([1, before]);
  expect(await apply(other, input)).toMatchObject({ status: 0 });
  expect([gpuState(other), driverState(other)]).toEqual([gpuState(host), driverState(host)]);
  for (const each of [host, other])
    expect(await apply(each, input, '--check --prune')).toEqual({ status: 0, stdout: '', stderr: '' });
});

test('an export that lacks a file says so, and has the rest', async () => {
  const host = await busyHost();
  const path = host.write(gpuFile(L40S), '{');
  const { status, stdout, stderr } = await host.run('export');
  expect([status, JSON.parse(stdout).gpus.length, stderr]).toEqual([1, 4, expect.stringContaining(path)]);
});

describe('an entry', () => {
  test('matches by address, ids or whole words, and the first wins', async () => {
    const host = new TestHost({ cards: ['L40S', 'L40S', 'A10', 'A100', 'Intel', 'RTX-PRO-6000'] });
    const gpus = [
      { match: '42:00.0', counts: { '24Q': 1, '4Q': 2 }, mixed: true },
      { match: 'l40s', counts: { '12Q': 'max' } },
      { match: 'A10', counts: { '24Q': 1 } },
      { match: 'H100', counts: { '80C': 1 } },
      { match: '8086:56C0', functions: 2 },
      { match: 'RTX PRO 6000', counts: { '4-96Q': 1 } },
    ];
    await host.ok('apply -', { input: { gpus } });
    expect(await countsOn(host)).toEqual({
      ...{ 'NVIDIA L40S-12Q': 4, 'NVIDIA L40S-24Q': 1, 'NVIDIA L40S-4Q': 2, 'NVIDIA A10-24Q': 1, '0000:45:00.0': 2 },
      'NVIDIA RTX Pro 6000 Blackwell DC-4-96Q': 1,
    });
  });

  test.each([
    [{ match: '0000:42:00.0' }, 'no GPU at 0000:42:00.0'],
    [{ match: L40S, model: '10de:2235' }, 'it is for the model 10de:2235'],
    [{ match: 'L40S', counts: { '8Q': 7 } }, 'the entry for "L40S": there is no room'],
    [{ match: L40S, vgpus: [{ id: '0000:81:00.4', type: '4Q' }], mixed: true }, 'cannot make'],
  ])('%j is refused before anything changes', async (entry, message) => {
    const host = await busyHost([L40S]);
    expect(await host.refused('apply -', { input: { gpus: [{ match: 'T4', counts: { '2Q': 1 } }, entry] } })).toContain(
      message,
    );
  });

  test("is not passed over where the GPU's name cannot be had", async () => {
    const host = new TestHost();
    host.inject({ fail_smi: 1000 });
    expect(await host.refused('apply -', { input: { gpus: [{ match: 'L40S' }] } })).toContain(
      'match it by its PCI ids',
    );
  });
});

test('GPUs and definitions are one plan, all or nothing', async () => {
  const host = await busyHost();
  const before = gpuState(host);
  const input = {
    gpus: [{ match: 'L40S', counts: { '8Q': 2 } }],
    definitions: [{ matrix: [{ [B]: auto(undefined, [{ assign_adapter: 'bad' }]) }] }],
  };
  expect(await apply(host, input, '--prune')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('as it was'),
  });
  expect([gpuState(host), driverState(host).mode]).toEqual([before, 'mixed']);
});

describe('--prune', () => {
  test.each([
    ['no part', {}, [A, 'all']],
    ['no GPUs', { definitions: [] }, ['all']],
    ['no definitions', { gpus: [] }, [A]],
    ['both', { gpus: [{ match: 'A10', counts: { '8Q': 2 } }], definitions: [] }, [A10]],
  ])('with %s leaves alone what is left out', async (_, input, left) => {
    const host = await busyHost();
    const before = (await statusOf(host)).filter(({ gpu }) => gpu !== FLEX);
    await host.ok('apply - --prune', { input });
    const isLeft = ({ id, gpu }) => left.includes(id) || (gpu !== null && (left.includes('all') || left.includes(gpu)));
    expect((await statusOf(host)).filter(({ gpu }) => gpu !== FLEX)).toEqual(before.filter(isLeft));
  });

  test('of a bare array warns of the vGPUs that it removes', async () => {
    const host = await busyHost();
    expect((await apply(host, [], '--prune --dry-run')).stderr).toContain(
      'removes 4 vGPUs that `mdevctl gpu set` made',
    );
  });
});
