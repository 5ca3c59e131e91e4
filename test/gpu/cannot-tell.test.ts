/** What cannot be told is never taken for absent: a tool that fails, a card that is gone, functions that are off. */
import '../support/pauses';
import { describe, expect, test } from 'vitest';
import { functionOf, gpuFile, gpuState, vgpusOf } from '../support/gpus';
import { A, auto, definition, INTEL, L40S as GPU } from '../support/host';
import { QuickHost } from '../support/quick-host';

const SECOND = '0000:42:00.0';
const fleet = (match, counts, more = {}) => ({ input: { gpus: [{ match, counts, ...more }] } });
const typesOf = (host) => Object.values(vgpusOf(host));

describe('while nvidia-smi fails', () => {
  describe.each([
    ['H100-NVL', 'H100', { '23C': 2 }, 580],
    ['H100-NVL', 'H100 NVL', { '3-47C': 2 }, 550],
    ['H200-NVL', 'NVL', { '70C': 2 }, 535],
    ['RTX-PRO-6000', 'Server Edition', { 'DC-48Q': 1 }, 580],
    ['A100', 'PCIE', { '7-40C': 1 }, 535],
    ['T4', 'Tesla', { '16Q': 1 }, 550],
  ])('the %s, matched as %j with %j on driver %i', (card, match, counts, branch) => {
    test.each([false, true])('is neither pruned nor passed; after a reboot: %s', async (reboots) => {
      const host = new QuickHost([card], branch);
      await host.ok('apply -', fleet(match, counts));
      if (reboots) host.reboot();
      host.loseTool();
      for (const words of ['--prune', '--check']) {
        expect(await host.refused(`apply - ${words}`, fleet(match, counts))).toContain('cannot tell whether');
      }
    });
  });

  test('no GPU is changed where the name of another cannot be told', async () => {
    const host = new QuickHost(['L40S', 'H100-NVL']);
    await host.ok('gpu set --all');
    host.loseTool();
    await host.refused('apply -', { input: { gpus: [{ match: GPU, counts: { '4Q': 1 } }, { match: 'H100' }] } });
  });

  test.each([
    ['A100', '3-20C=1', { '3-20C': 1 }],
    ['L40S', '--mixed 8Q=1', { '8Q': 1 }],
    ['L40S', '8Q=1', { '8Q': 1 }],
  ])('the mode of an %s with %s passes no check, and --prune keeps its vGPUs', async (card, layout, counts) => {
    const host = new QuickHost([card]);
    await host.ok(`gpu set --all ${layout}`);
    const before = gpuState(host);
    host.loseTool();
    expect((await host.run('apply - --check', fleet(GPU, counts))).status).toBe(1);
    await host.run('apply - --prune', fleet(GPU, counts));
    expect(gpuState(host)).toEqual(before);
  });

  test.each([
    ['L40S', '--mixed 16Q=2 4Q=2', 580],
    ['L40S', '--mixed 16Q=2 4Q=2', 550],
    ['L40S', '24Q=2 --params a=1', 535],
    ['L4', '--mixed 8Q=2 4Q=2', 550],
    ['H200-NVL', '--mixed 70C=1 28C=1 14C=2', 580],
    ['A10', '--mixed 8Q=2 4Q=2', 550],
    ['A100', '3-20C=1 2-10C=2', 535],
    ['RTX-PRO-6000', '1-6Q=5 2-48Q=1', 580],
  ])('a mistyped type under --prune loses nothing on the %s with %s and driver %i', async (card, layout, branch) => {
    const host = new QuickHost([card], branch);
    await host.ok(`gpu set --all ${layout}`);
    const before = gpuState(host);
    host.loseTool();
    for (const count of [1, 'max']) {
      expect((await host.run(`gpu set --all 9Q=${count} --prune`)).status).toBe(1);
      expect((await host.run('apply - --prune', fleet(GPU, { '9Q': count }))).status).toBe(1);
      expect(gpuState(host)).toEqual(before);
    }
  });

  test.each(['3-20C=1 2-10C=1', '--mixed A100-20C=2'])('an A100 with %s is not said to lack room', async (layout) => {
    const host = new QuickHost(['A100']);
    await host.ok(`gpu set --all ${layout}`);
    host.loseTool();
    for (const words of ['gpu types', 'gpu set --all 1-5C=2 --dry-run', 'gpu set --all 1-5C=2']) {
      const { stdout, stderr } = await host.run(words);
      expect(stdout + stderr, words).toContain('nvidia-smi');
      expect(stdout + stderr, words).not.toContain('has no room');
    }
  });

  test.each([550, 580])('a stopped vGPU in mixed mode can be forgotten, on driver %i', async (branch) => {
    const host = new QuickHost(['L40S'], branch);
    await host.ok('gpu set --all --mixed 8Q=1');
    host.reboot();
    host.loseTool();
    await host.ok(`gpu release ${functionOf(GPU, 0)} --undefine`);
    expect(JSON.parse(host.read(gpuFile(GPU)))).toMatchObject({ mixed: true, vgpus: [] });
  });
});

describe.each([
  ['L40S', fleet('L40S', { '8Q': 2 })],
  ['A10', fleet('A10', { '8Q': 2 })],
  ['T4', fleet('10de:1eb8', { '2Q': 2 })],
  ['A30', fleet('A30', { '2-12C': 2 })],
  ['B60', fleet('8086:e211', undefined, { functions: 2 })],
])('an %s that has dropped off the bus', (card, file) => {
  test('is not pruned, fails the check, and is forgotten by gpu clear', async () => {
    const host = new QuickHost([card, card]);
    await host.ok('apply -', file);
    const { files } = gpuState(host);
    host.cards = [card];
    host.reboot();
    for (const input of [file.input, { ...file.input, definitions: [] }]) {
      const { warnings } = await host.json('apply - --prune', { input });
      expect([warnings.join(), gpuState(host).files]).toEqual([expect.stringContaining(SECOND), files]);
      expect(await host.refused('apply - --check', { input })).toContain(SECOND);
    }
    await host.ok(`gpu clear -p ${SECOND}`);
    expect(Object.keys(gpuState(host).files).filter((name) => /:42:.*(json|\/)/.test(name))).toEqual([]);
    await host.ok('apply - --check --prune', file);
  });
});

describe('max under --prune counts what the removals leave', () => {
  test.each([
    ['L40S', '24Q=2', '16Q', 3],
    ['L40S', '--mixed 24Q=2', '16Q', 2],
    ['A10', '24Q=1', '8Q', 3],
    ['T4', '16Q=1', '2Q', 8],
    ['A100', '7-40C=1', '2-10C', 3],
    ['A100', 'A100-40C=1', '3-20C', 2],
    ['H200-NVL', '7-141C=1', 'H200-70C', 2],
  ])('on the %s with %s, for %s', async (card, initial, type, count) => {
    const host = new QuickHost([card], card === 'A100' ? 535 : 580);
    await host.ok(`gpu set --all ${initial}`);
    await host.ok(`gpu set --all ${type}=max --prune`);
    expect([typesOf(host).length, new Set(typesOf(host)).size]).toEqual([count, 1]);
  });

  test.each([
    ['V5_4', 'V5_8', 4],
    ['V5_8', 'V5_4', 2],
  ])('on a GPU without a catalogue, from %s to %s', async (initial, type, count) => {
    const host = new QuickHost();
    await host.ok(`gpu set -p ${INTEL} i915-GVTg_${initial}=max`);
    await host.ok(`gpu set -p ${INTEL} i915-GVTg_${type}=max --prune`);
    expect(typesOf(host)).toEqual(Array(count).fill(`i915-GVTg_${type}`));
  });

  test.each(['L40S', 'A10'])('and never empties an %s whose tool is down', async (card) => {
    const host = new QuickHost([card]);
    await host.ok('gpu set --all 24Q=max');
    const before = typesOf(host);
    host.loseTool();
    const { status } = await host.run('gpu set --all 8Q=max --prune');
    expect(typesOf(host)).toEqual(
      status === 0 ? Array(before.length * 3).fill(expect.stringMatching(/595|1152/)) : before,
    );
  });
});

describe.each([
  ['A10', 'nvidia-595', '4Q'],
  ['A30', 'nvidia-687', 'A30-6C'],
])("definitions under an %s's functions are its own while those are off", (card, type, other) => {
  test.each([auto(type), definition(type)])('%j', async (stored) => {
    const host = new QuickHost([card, card]);
    const [parent, neighbour] = [GPU, SECOND].map((gpu) => functionOf(gpu, 7));
    for (const each of [parent, neighbour]) host.store(A, each, stored);
    expect(await host.json(`status -p ${GPU}`)).toMatchObject([{ id: A, parent, gpu: GPU }]);
    for (const words of [`set -p ${GPU} ${other}=1 --prune`, `clear -p ${GPU}`]) {
      expect((await host.ok(`gpu ${words} --dry-run`)).match(/^undefine.*/gm)).toEqual([`undefine ${A} ${parent}`]);
    }
    await host.ok(`gpu clear -p ${GPU}`);
    expect([host.stored(A, parent), host.stored(A, neighbour)]).toEqual([undefined, stored]);
  });
});

test.each([
  ['L40S', '4Q=2', { '8Q': 0 }],
  ['A10', '--mixed 4Q=1 8Q=1', { '8Q': 0 }],
  ['A100', '2-10C=1', { '1-5C': 0, '3-20C': 0 }],
])('--prune --check fails on an %s with %s where the file has %j', async (card, layout, counts) => {
  const host = new QuickHost([card]);
  await host.ok(`gpu set --all ${layout}`);
  expect((await host.run('apply - --prune --check', fleet(card, counts))).status).toBe(1);
  await host.ok('apply - --prune', fleet(card, counts));
  expect(typesOf(host)).toEqual([]);
  await host.ok('apply - --prune --check', fleet(card, counts));
});

test.each([
  ['Intel', '--functions 2', [], 'enable'],
  ['L40S', '4Q=1', [], 'enable start'],
  ['L40S', '4Q=1', ['4Q=2'], 'enable start start store'],
])(
  'a dry run on an %s with %s and its functions off says whether %j changes its file',
  async (card, layout, wanted, actions) => {
    const host = new QuickHost([card]);
    await host.ok(`gpu set --all ${layout}`);
    host.reboot();
    for (const flag of ['--dry-run', '']) {
      expect((await host.ok(`gpu set --all ${wanted} ${flag}`)).match(/^\S+/gm).join(' ')).toBe(actions);
    }
  },
);

test('a type that cannot be told under MIG gets no advice to --prune, which would be refused', async () => {
  const host = new QuickHost(['A100'], 580);
  await host.ok('gpu set --all 3-20C=1');
  host.inject({ fail_smi: 999 });
  const refusal = await host.refused('gpu set --all 1-5C=2');
  expect([refusal.includes('nvidia-smi'), refusal.includes('--prune')]).toEqual([true, false]);
});
