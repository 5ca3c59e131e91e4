/** Cards as NVIDIA's guides describe them, whose figures do not add up as neatly as an A100's. */
import '../support/pauses';
import { describe, expect, test } from 'vitest';
import { Drivers } from '../../src/gpu/drivers/index';
import { Inventory } from '../../src/gpu/inventory';
import { observe } from '../../src/gpu/observe';
import { changesIn } from '../../src/gpu/plan/changes';
import { planRestore } from '../../src/gpu/plan/stored';
import { SimulatedCard } from '../../src/sandbox/card';
import { SysfsPaths } from '../../src/sysfs/paths';
import { driverState, functionOf, listedGpu, vgpusOf } from '../support/gpus';
import { L40S as GPU } from '../support/host';
import { hostOn } from '../support/in-process';
import { fitsByBruteForce, modelOf, observed, planned, typeOf, UNKNOWN } from '../support/observed';
import { QuickHost } from '../support/quick-host';

const nvidiaOf = (host) => SimulatedCard.at(new SysfsPaths(host.root), GPU).nvidia;
const functionsOf = (count) => Array.from({ length: count }, (_, index) => functionOf(GPU, index));

/** Someone else sets these types on the first functions. */
function divideByHand(host, card, tails) {
  for (const [index, tail] of tails.entries()) {
    nvidiaOf(host).setType(functionOf(GPU, index), String(typeOf(card, tail).number), () => false);
  }
}

function* countsUpTo([most, ...rest]) {
  if (most === undefined) return yield [];
  for (let count = 0; count <= most; count++) for (const others of countsUpTo(rest)) yield [count, ...others];
}

test.each([
  ['H100 NVL', 94, [12, 24, 24, 47, 47, 94]],
  ['H200', 141, [18, 35, 35, 71, 71, 141]],
  ['B200', 180, [23, 45, 45, 90, 90, 180]],
])('under MIG on the %s, placements decide and rounded sizes do not', (_, gigabytes, sizes) => {
  const { profiles } = modelOf('H200-NVL');
  const backed = profiles.map(({ id, starts }, index) => ({
    ...{ id: `nvidia-${index + 1}`, name: `NVIDIA ${index}-${sizes[index]}C` },
    ...{ mib: sizes[index] * 1024, maxInstances: starts.length, profile: id },
  }));
  const catalogue = [...backed, { id: 'nvidia-9', name: 'NVIDIA whole', mib: gigabytes * 1024, maxInstances: 1 }];
  const [on, off] = [{ mode: 'mig' }, { profiles: UNKNOWN }].map((state) =>
    observed('H200-NVL', { catalogue, ...state }),
  );
  let pastTheCard = 0;
  for (const counts of countsUpTo(profiles.map(({ starts }) => starts.length))) {
    const needed = profiles.flatMap((profile, index) => Array(counts[index]).fill(profile));
    if (needed.reduce((slices, { size }) => slices + size, 0) > 9) continue;
    const words = counts.map((count, index) => `${index + 1}=${count}`).join(' ');
    const isLegal = fitsByBruteForce(needed);
    expect(planned(on, words).refusals.length === 0, words).toBe(isLegal);
    if (!isLegal) continue;
    expect(planned(off, words).refusals, `${words}, before MIG is on`).toEqual([]);
    if (counts.reduce((sum, count, index) => sum + count * sizes[index], 0) > gigabytes) pastTheCard++;
  }
  expect(pastTheCard).toBeGreaterThan(0);
});

describe.each([535, 550, 580])('on driver %i', (branch) => {
  test.each([
    ['H100-NVL', 94, '1-24C=4', 4],
    ['H200-NVL', 141, '3-71C=1 1-18C=4', 5],
    ['L4', 24, '6Q=max', 4],
  ])('the %s has %i GB, and takes %s', async (card, gigabytes, layout, count) => {
    const host = new QuickHost([card], branch);
    await host.ok(`gpu set --all ${layout}`);
    expect(Object.keys(vgpusOf(host))).toHaveLength(count);
    expect((await listedGpu(host)).memory).toEqual({ total_mib: gigabytes * 1024, free_mib: 0 });
  });

  test.each([
    ['L4', ['12Q', '12Q']],
    ['H100-NVL', ['94C']],
  ])('a full %s that someone else has divided shows the names of its types', async (card, tails) => {
    const host = new QuickHost([card], branch);
    await host.runTool('sriov-manage', '-e', GPU);
    divideByHand(host, card, tails);
    const { name } = typeOf(card, tails[0]);
    expect((await listedGpu(host)).vgpus.map((vgpu) => vgpu.name)).toEqual(tails.map(() => name));
    expect(await host.ok('gpu list')).toContain(name);
    expect(await host.ok('gpu list --summary')).toContain(tails[0]);
  });
});

test.each([
  ['H100-NVL', '47C=1 23C=2'],
  ['H100-NVL', '15C=4 6C=4'],
  ['H200-NVL', '70C=1 35C=2'],
])('on the %s, a catalogue without placements gives %s the same ones', (card, words) => {
  const [listed, computed] = [true, false].map((listsPlacements) =>
    planned(observed(card, { mode: 'mixed', listsPlacements }), words),
  );
  const placementsIn = (result) => changesIn(result).map(({ placement }) => placement);
  expect([computed.refusals, placementsIn(computed)]).toEqual([[], placementsIn(listed)]);
});

describe.each([
  ['L40S', '8Q'],
  ['A10', '4Q'],
])('a pinned placement on the %s', (card, type) => {
  test.each([
    ['vgpu-placement-id=0', ''],
    ['a=1,vgpu-placement-id=0,b=2', 'a=1,b=2'],
  ])('is not copied from %j to a new vGPU', async (params, shared) => {
    const host = new QuickHost([card], 550);
    await host.ok(`gpu set --all --mixed ${type}=1 --params ${params}`);
    await host.ok(`gpu set --all ${type}=2`);
    await host.ok('apply -', { input: { gpus: [{ match: card, counts: { [type]: 3 } }] } });
    const all = Object.values(vgpusOf(host)).map((vgpu) => vgpu.split(' ')[1] ?? '');
    expect(all.sort()).toEqual([params, shared, shared].sort());
  });

  test('cannot be given to two', async () => {
    const host = new QuickHost([card], 550);
    await host.ok('gpu set --all --mixed');
    expect(await host.refused(`gpu set --all ${type}=2 --params vgpu-placement-id=0`)).toContain('takes one');
  });
});

test.each([[['1-12Q', '1-6Q']], [['1-3Q', '1-12Q', '1-3Q']]])(
  'an instance in which someone has mixed %j is read rightly, and left as it is',
  async (tails) => {
    const host = new QuickHost(['RTX-PRO-6000']);
    await host.ok('gpu set --all --mig');
    await host.runTool('nvidia-smi', 'mig', '-cgi', '47:3', '-C', '-i', GPU);
    await host.runTool(
      'nvidia-smi',
      'vgpu',
      '-shm',
      '1',
      '-gi',
      String(nvidiaOf(host).state.instances[0].id),
      '-i',
      GPU,
    );
    divideByHand(host, 'RTX-PRO-6000', tails);
    const seats = Object.fromEntries(functionsOf(tails.length).map((id) => [id, 3]));
    expect(await listedGpu(host)).toMatchObject({ as_stored: true, instances: [{ start: 3 }] });
    expect(await host.refused('gpu set --all 4-96Q=1 --restart')).toContain('no room');
    expect(await host.ok('gpu set --all 2-48Q=1 1-24Q=1 --restart')).not.toMatch(/stop|destroy/);
    expect(driverState(host)).toMatchObject({ instances: ['35:6', '47:0', '47:3'], seats });
  },
);

test.each([
  ['T4', '2Q=2', '16Q=1 --prune'],
  ['A10', '--mixed 8Q=1 4Q=1 --params a=1', '4Q=2 1B=1 --restart'],
  ['A30', '1-6C=2', '2-12C=2 --prune'],
  ['H100-NVL', '--mixed 47C=1 6C=2', '23C=1'],
  ['RTX-PRO-6000', '1-6Q=2', '1-6Q=5 2-48Q=1'],
  ['B60', '--functions 2 --bind vfio-pci', '--prune'],
])(
  'an observed %s is plain JSON, and gives the same plans once it has been written and read',
  async (card, layout, wanted) => {
    const host = new QuickHost([card]);
    await host.ok(`gpu set --all ${layout}`);
    const outcomeOf = (gpu) => {
      const plans = [planRestore(gpu), planned(gpu, wanted)];
      return JSON.stringify(
        plans.map(({ stages, problems, observeAgainAfter }) => [stages, problems, observeAgainAfter]),
      );
    };
    for (const befall of [() => {}, () => host.reboot(), () => host.loseTool()]) {
      befall();
      const inner = hostOn(host.root);
      const [gpu] = await observe(new Drivers(inner), new Inventory(inner).gpus(), 'full');
      const copy = JSON.parse(JSON.stringify(gpu));
      expect(copy).toEqual(gpu);
      expect(outcomeOf(copy)).toBe(outcomeOf(gpu));
    }
  },
);
