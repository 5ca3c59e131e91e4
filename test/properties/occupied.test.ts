/** The planner against a brute-force search, on cards that already have vGPUs, some of them under a VM. */
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { changesIn } from '../../src/gpu/plan/changes';
import { fitsByBruteForce, modelOf, observed, planned, tailOf } from '../support/observed';

const OPTIONS = { seed: 22, numRuns: Number(process.env.PROPERTY_RUNS ?? 200) };

const idOf = ({ number }) => `nvidia-${number}`;
const largestFirst = (items) => items.toSorted((a, b) => b.size - a.size || a.starts.length - b.starts.length);
const pinned = ({ size, start }) => ({ size, starts: [start] });

/** Those of the drawn occupants that find their drawn placement free. `kindOf` gives the size and the starts of one. */
function seated(drawn, kindOf) {
  const occupants = [];
  for (const each of drawn) {
    const { size, starts } = kindOf(each.type);
    const occupant = { ...each, size, start: starts[each.at % starts.length] };
    if (fitsByBruteForce([pinned(occupant)], occupants)) occupants.push(occupant);
  }
  return occupants;
}

function scenes(types) {
  const type = fc.constantFrom(...types);
  const isHeld = fc.constantFrom(false, false, true);
  return fc.record({
    drawn: fc.array(fc.record({ type, at: fc.nat(31), isHeld, sharers: fc.nat(8) }), { minLength: 1, maxLength: 5 }),
    added: fc.array(type, { minLength: 1, maxLength: 3 }),
  });
}

function planToAdd(gpu, added, restart) {
  const countOf = (type) =>
    gpu.vgpus.filter((vgpu) => vgpu.type === idOf(type)).length + added.filter((each) => each === type).length;
  const counts = [...new Set(added)].map((type) => `${type.number}=${countOf(type)}`);
  return planned(gpu, `${counts.join(' ')} ${restart ? '--restart' : ''}`);
}

/** Plays a plan's stops and starts. Only idle vGPUs may stop, and each must come back. Gives where all then are. */
function vgpusAfter(gpu, result, added) {
  const vgpus = new Map(gpu.vgpus.map(({ id, type, placement }) => [id, { type, placement }]));
  for (const { action, id, vgpu, placement } of changesIn(result)) {
    if (action === 'stop') expect([vgpu.heldBy, vgpus.delete(id)]).toEqual([null, true]);
    if (action === 'start') vgpus.set(id, { type: vgpu.type, placement });
  }
  for (const { id, type } of gpu.vgpus) expect(vgpus.get(id)?.type).toBe(type);
  expect(vgpus.size).toBe(gpu.vgpus.length + added.length);
  return [...vgpus.values()];
}

/** `judge` gives a GPU, whether the added vGPUs fit with and without moves, and a check of an accepted plan. */
function expectAgreement(types, judge) {
  const seen = new Set();
  fc.assert(
    fc.property(scenes(types), ({ drawn, added }) => {
      const { gpu, fitsAround, fitsWithMoves, expectLegal } = judge(drawn, added);
      for (const restart of [false, true]) {
        const result = planToAdd(gpu, added, restart);
        const [refusal] = result.refusals;
        // An empty instance that a new vGPU takes may move too, so more can fit than the search finds. It is checked below.
        if (!restart || fitsWithMoves) expect(refusal === undefined, `restart: ${restart}`).toBe(restart || fitsAround);
        const wouldHelp = () => planToAdd(gpu, added, true).refusals.length === 0;
        if (refusal) expect(refusal.advice.includes('--restart'), 'the advice').toBe(!restart && wouldHelp());
        else expectLegal(result, vgpusAfter(gpu, result, added));
        if (fitsAround) expect(result.stages.removals, 'nothing moves that need not').toEqual([]);
      }
      seen.add(`${fitsAround} ${fitsWithMoves}`);
    }),
    OPTIONS,
  );
  expect(seen).toEqual(new Set(['true true', 'false true', 'false false']));
}

describe('in mixed mode', () => {
  test.each(['A10', 'L40S', 'A100', 'H100-NVL', 'H200-NVL', 'RTX-PRO-6000'])('on the %s', (card) => {
    const { types, placements } = modelOf(card);
    const sliced = types.filter(({ backing, most }) => !backing && most > 1);
    const kinds = new Map(
      sliced.map((type) => [idOf(type), { size: type.gigabytes, starts: placements[type.gigabytes] }]),
    );
    const kindOf = (type) => kinds.get(idOf(type));
    expectAgreement(sliced, (drawn, added) => {
      const occupants = seated(drawn, kindOf);
      const vgpus = occupants.map(({ type, start, isHeld }) => ({
        tail: tailOf(type),
        placement: start,
        heldBy: isHeld ? 'a VM' : null,
      }));
      const idle = occupants.filter(({ isHeld }) => !isHeld).map(({ type }) => type);
      return {
        gpu: observed(card, { mode: 'mixed', vgpus, listsPlacements: false }),
        fitsAround: fitsByBruteForce(largestFirst(added.map(kindOf)), occupants),
        fitsWithMoves: fitsByBruteForce(
          largestFirst([...added, ...idle].map(kindOf)),
          occupants.filter(({ isHeld }) => isHeld),
        ),
        expectLegal(_, after) {
          for (const { type, placement } of after) expect(kinds.get(type).starts).toContain(placement);
          expect(
            fitsByBruteForce(after.map(({ type, placement }) => pinned({ ...kinds.get(type), start: placement }))),
          ).toBe(true);
        },
      };
    });
  });
});

describe('under MIG', () => {
  test.each(['A30', 'A100', 'H200-NVL', 'RTX-PRO-6000'])('on the %s', (card) => {
    const { types, profiles } = modelOf(card);
    const backed = types.filter(({ backing, most }) => backing && (most > 1 || backing.profile === 5));
    const profileOf = ({ backing }) => profiles.find(({ id }) => id === backing.profile);

    /** Whether vGPUs of the `wanted` types fit into and around instances that stay where they are. */
    function fitsBeside(staying, wanted) {
      const needed = backed.flatMap((type) => {
        const { sharers } = type.backing;
        const spare = staying.reduce(
          (sum, each) => sum + (each.type === type && each.count > 0 ? sharers - each.count : 0),
          0,
        );
        const homeless = Math.max(wanted.filter((each) => each === type).length - spare, 0);
        return Array(Math.ceil(homeless / sharers)).fill(profileOf(type));
      });
      for (const { type } of staying.filter(({ count }) => count === 0)) {
        if (needed.includes(profileOf(type))) needed.splice(needed.indexOf(profileOf(type)), 1);
      }
      return fitsByBruteForce(largestFirst(needed), staying);
    }

    expectAgreement(backed, (drawn, added) => {
      // An instance with no vGPU is one that someone has made by hand. It stays, and can be used.
      const occupants = seated(drawn, profileOf).map((each) => ({
        ...each,
        count: each.sharers === 8 ? 0 : 1 + (each.sharers % each.type.backing.sharers),
      }));
      const vgpus = occupants.flatMap(({ type, start, isHeld, count }) =>
        Array.from({ length: count }, (_, index) => ({
          tail: tailOf(type),
          placement: start,
          heldBy: isHeld && index === 0 ? 'a VM' : null,
        })),
      );
      fc.pre(vgpus.length + added.length <= 32);
      const fixed = occupants.filter(({ isHeld, count }) => isHeld || count === 0);
      const idle = occupants
        .filter((each) => !fixed.includes(each))
        .flatMap(({ type, count }) => Array(count).fill(type));
      const gpu = observed(card, {
        mode: 'mig',
        vgpus,
        instances: occupants.map(({ type, start }) => [profileOf(type).name, start]),
      });
      return {
        gpu,
        fitsAround: fitsBeside(occupants, added),
        fitsWithMoves: fitsBeside(fixed, [...added, ...idle]),
        expectLegal(result, after) {
          const changed = (action) =>
            changesIn(result).flatMap((change) => (change.action === action ? change.instance : []));
          const destroyed = changed('destroy-instance').map(({ start }) => start);
          const isRemade = ({ type }) =>
            changed('create-instance').some(({ profile }) => profile === type.backing.profile);
          expect(
            fixed.filter((each) => destroyed.includes(each.start) && !(each.count === 0 && isRemade(each))),
          ).toEqual([]);
          const instances = [
            ...gpu.instances.filter(({ start }) => !destroyed.includes(start)),
            ...changed('create-instance'),
          ];
          expect(fitsByBruteForce(instances.map(pinned))).toBe(true);
          for (const { type: id, placement } of after) {
            const type = backed.find((each) => idOf(each) === id);
            const neighbours = after.filter((other) => other.placement === placement);
            expect(instances.find(({ start }) => start === placement).profile).toBe(type.backing.profile);
            expect(profileOf(type).starts).toContain(placement);
            expect(neighbours.length <= type.backing.sharers && neighbours.every((other) => other.type === id)).toBe(
              true,
            );
          }
        },
      };
    });
  });
});
