import fc from 'fast-check';
import { expect, test } from 'vitest';
import { place } from '../../src/gpu/plan/placement';
import { mixedPlacements } from '../../src/sandbox/nvidia-rules';
import { driverState, gpuState } from '../support/gpus';
import { L40S, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';
import { fitsByBruteForce, modelOf, observed, planned } from '../support/observed';

const runs = (usual) => Number(process.env.PROPERTY_RUNS ?? usual);

test('places are found exactly where a brute-force search finds any', () => {
  const kind = fc.record({
    size: fc.integer({ min: 1, max: 6 }),
    starts: fc.uniqueArray(fc.nat(20), { minLength: 1, maxLength: 6 }),
  });
  const outcomes = new Set();
  fc.assert(
    fc.property(fc.array(fc.tuple(kind, fc.integer({ min: 1, max: 3 })), { maxLength: 4 }), (kinds) => {
      const items = kinds.flatMap(([item, count]) => Array(count).fill(item));
      const starts = place(items, []);
      expect(starts !== undefined).toBe(fitsByBruteForce(items));
      const chosen = items.map((item, index) => ({
        ...item,
        starts: item.starts.filter((start) => start === starts?.[index]),
      }));
      expect(fitsByBruteForce(chosen)).toBe(starts !== undefined);
      outcomes.add(starts !== undefined);
    }),
    { seed: 15, numRuns: runs(3000) },
  );
  expect(outcomes.size).toBe(2);
});

const countsOf = (types, most) =>
  fc.uniqueArray(fc.tuple(fc.constantFrom(...types), fc.integer({ min: 1, max: most })), {
    selector: ([type]) => type,
    minLength: 1,
    maxLength: 3,
  });
const wordsFor = (counts) => counts.map(([{ number }, count]) => `${number}=${count}`);

/** What a layout needs of the card, by the simulator's account of it. */
function needsOf(card, counts) {
  const model = modelOf(card);
  return counts.flatMap(([type, count]) => {
    if (!type.backing) return Array(count).fill({ size: type.gigabytes, starts: mixedPlacements(model, type) });
    return Array(Math.ceil(count / type.backing.sharers)).fill(
      model.profiles.find(({ id }) => id === type.backing.profile),
    );
  });
}

test.each(['L40S', 'A10', 'RTX-PRO-6000'])(
  "in mixed mode on the %s, NVIDIA's rule gives what a brute-force search does",
  (card) => {
    const gpu = observed(card, { mode: 'mixed', listsPlacements: false });
    const types = modelOf(card).types.filter(({ backing }) => !backing);
    fc.assert(
      fc.property(countsOf(types, 5), (counts) => {
        const needs = needsOf(card, counts).sort((a, b) => b.size - a.size);
        expect(planned(gpu, wordsFor(counts).join(' ')).refusals.length === 0).toBe(fitsByBruteForce(needs));
      }),
      { seed: 15, numRuns: runs(300) },
    );
  },
);

test.each([
  ['L40S', '--mixed', 580],
  ['L40S', '--mixed', 550],
  ['A10', '--mixed', 580],
  ['RTX-PRO-6000', '--mixed', 580],
  ['RTX-PRO-6000', '--mig', 580],
  ['A100', '--mig', 580],
  ['A100', '--mig', 535],
  ['A30', '--mig', 550],
])(
  'on the %s with %s and driver %i, what fits runs, stays and comes back, and nothing else changes anything',
  async (card, mode, smi) => {
    const types = modelOf(card).types.filter(({ backing }) => (backing !== undefined) === (mode === '--mig'));
    const step = fc.record({ counts: countsOf(types, 3), failsAt: fc.option(fc.nat(2), { nil: undefined, freq: 2 }) });
    const functions = { A10: 8, A30: 8, A100: 16 }[card] ?? 32;
    const seen = new Set();
    await fc.assert(
      fc.asyncProperty(fc.array(step, { minLength: 4, maxLength: 6 }), async (steps) => {
        const host = new TestHost({ cards: [card] });
        host.inject({ smi });
        const gpu = (...words) => runInProcess(host.root, ['gpu', ...words]);
        const state = () => ({ ...gpuState(host), ...driverState(host) });
        await gpu('set', '-p', L40S, mode);
        for (const { counts, failsAt } of steps) {
          const set = () => gpu('set', '-p', L40S, '--prune', ...wordsFor(counts));
          const fits =
            counts.reduce((total, [, count]) => total + count, 0) <= functions &&
            fitsByBruteForce(needsOf(card, counts));
          const before = state();
          host.inject({ fail_set_after: failsAt ?? 0, fail_set: Number(failsAt !== undefined) });
          let result = await set();
          host.inject({ fail_set: 0 });
          if (result.status !== 0) {
            // Before driver 570, nothing can put a vGPU back in the very place that it had in mixed mode.
            expect(smi < 570 && mode === '--mixed' ? gpuState(host) : state(), result.stderr).toEqual(
              smi < 570 && mode === '--mixed' ? { vgpus: before.vgpus, files: before.files } : before,
            );
            seen.add(fits ? 'undone' : 'refused');
            result = await set();
          }
          expect(result.status, result.stderr).toBe(fits ? 0 : 1);
          if (fits) expect(await set()).toMatchObject({ status: 0, stdout: '' });
        }
        const before = mode === '--mig' ? state() : gpuState(host);
        host.reboot();
        expect(await gpu('start')).toMatchObject({ status: 0 });
        expect(mode === '--mig' ? state() : gpuState(host)).toEqual(before);
      }),
      { seed: 16, numRuns: runs(6), endOnFailure: true },
    );
    expect(seen).toEqual(new Set(['undone', 'refused']));
  },
);
