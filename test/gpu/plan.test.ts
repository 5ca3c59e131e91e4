import { describe, expect, test } from 'vitest';
import { changesIn } from '../../src/gpu/plan/changes';
import { fitsByBruteForce, modelOf, observed, planned, UNKNOWN } from '../support/observed';

/** Such as `stop 5`, `start 6 8Q @40` and `create 2g.10gb at 4`. A number is the last digit of a function. */
function told(gpu, words) {
  try {
    const result = planned(gpu, words);
    if (result.refusals[0]) return `${result.refusals[0].reason} ${result.refusals[0].advice}`;
    return changesIn(result)
      .filter(({ action }) => action !== 'store')
      .map(({ action, id, remark, vgpu, placement }) => {
        if (!vgpu) return [action.replace('-instance', ''), remark].filter(Boolean).join(' ');
        return action === 'start'
          ? `start ${id.at(-1)} ${remark.split(/(?:S|A100|DC)-/)[1]}${placement === undefined ? '' : ` @${placement}`}`
          : `${action} ${id.at(-1)}`;
      })
      .join(', ');
  } catch (error) {
    return error.message;
  }
}

const some = (tail, ...more) => more.map((fields) => ({ tail, ...fields }));
const at = (tail, ...placements) => placements.map((placement) => ({ tail, placement }));
const [HELD, TRANSIENT, STOPPED] = [
  { heldBy: 'VM desk-7' },
  { start: undefined, params: undefined },
  { running: false },
];

test.each([
  ['adds', some('4Q', {}), '4Q=2', 'start 5 4Q'],
  ['takes a hexadecimal id', [], '0x47e=1', 'start 4 4Q'],
  [
    'counts types of one size together',
    some('4Q', ...Array(11).fill({})),
    '4A=2',
    /fit is 11 × NVIDIA L40S-4Q and 1 × NVIDIA L40S-4A/,
  ],
  ['keeps the room of stopped ones', some('24Q', STOPPED, STOPPED), '4Q=1', /one size at a time/],
  ['starts every stored one', some('4Q', STOPPED), '4A=1', 'start 4 4Q, start 5 4A'],
  ['fills what is left', some('4A', ...Array(10).fill({})), '4Q=max', 'start 6 4Q, start 7 4Q'],
  ['says why none fits', some('4Q', {}), '8Q=max', /one size at a time/],
  ['removes one type alone', [...some('4Q', {}), ...some('4A', {})], '4Q=0', 'stop 4'],
  ['removes one type alone under --prune too', [...some('4Q', {}), ...some('4A', {})], '4Q=0 --prune', 'stop 4'],
  ['keeps the stored before the transient', some('4Q', TRANSIENT, {}), '4Q=1 --prune', 'stop 4'],
  ['even where that is held', some('4Q', { ...TRANSIENT, ...HELD }, {}), '4Q=1 --prune', /VM desk-7/],
  ['then the held', some('4Q', { namedBy: ['off'] }, HELD), '4Q=1 --prune', 'stop 4'],
  ['then the named', some('4Q', {}, { namedBy: ['off'] }), '4Q=1 --prune', 'stop 4'],
  ['then the lowest, running or not', some('4Q', STOPPED, {}), '4Q=1 --prune', 'stop 5, start 4 4Q'],
  ['adopts no lease', some('4Q', { ...TRANSIENT, claim: { owner: 'job' } }), '4Q=1', 'start 5 4Q'],
  ['mends parameters', some('4Q', { params: 'a=1', currentParams: 'a=2' }), '', 'params 4'],
  [
    'refuses to store what a file cannot hold',
    some('4Q', { ...TRANSIENT, currentParams: 'a\nb' }),
    '4Q=1',
    /not one line/,
  ],
  ['needs --restart to change the mode', some('4Q', {}), '--mixed', /only while it runs no vGPU Add --restart/],
  [
    'removes nothing for that',
    some('4Q', {}, TRANSIENT),
    '--mixed --restart',
    'stop 4, stop 5, mixed, start 4 4Q @0, start 5 4Q @8',
  ],
  [
    'brings vGPUs back after that',
    some('4Q', {}),
    '4Q=1 8Q=1 --mixed --prune',
    'stop 4, mixed, start 5 8Q @0, start 4 4Q @8',
  ],
])('in one-size mode, it %s', (_, vgpus, words, expected) => {
  expect(told(observed('L40S', { vgpus }), words)).toEqual(
    typeof expected === 'string' ? expected : expect.stringMatching(expected),
  );
});

test.each([
  ['adds a type that the list hides', at('4Q', 0, 8, 12, 20, 24, 32, 36), '8Q=1', 'start 3 8Q @40'],
  ['needs places, not only memory', [], '4Q=9', /fit is 8 × NVIDIA L40S-4Q/],
  ['moves nothing unasked', at('4Q', 0, 44), '24Q=1', /With --restart, idle vGPUs/],
  ['moves as few as will do', at('4Q', 0, 44), '24Q=1 4Q=2 --prune', 'stop 5, start 6 24Q @24, start 5 4Q @8'],
  [
    'moves none that is held',
    [...at('4Q', 0), ...some('4Q', { ...HELD, placement: 44 })],
    '24Q=1 4Q=2 --prune',
    'stop 4, start 6 24Q @0, start 4 4Q @24',
  ],
  [
    'clears the way where the driver shows no places',
    some('4Q', {}),
    '24Q=1 4Q=1 --prune',
    'stop 4, start 5 24Q, start 4 4Q',
  ],
  ['leaves the mode', at('4Q', 8), '4Q=1 --one-size --prune', 'stop 4, one-size, start 4 4Q'],
])('in mixed mode, it %s', (_, vgpus, words, expected) => {
  expect(told(observed('L40S', { vgpus, mode: 'mixed' }), words)).toEqual(
    typeof expected === 'string' ? expected : expect.stringMatching(expected),
  );
});

test.each([
  [
    'turns MIG on for a backed type',
    { mode: 'one-size' },
    '3-20C=1 2-10C=1',
    'mig, create 3g.20gb at 4, create 2g.10gb at 2, start 4 3-20C @4, start 5 2-10C @2',
  ],
  ['takes profile 0 for a profile', {}, '7-40C=1', 'create 7g.40gb at 0, start 4 7-40C @0'],
  ['reads a tail by the mode', { mode: 'one-size' }, '5C=1', 'start 4 5C'],
  ['reads it otherwise under MIG', {}, '5C=1', 'create 1g.5gb at 6, start 4 1-5C @6'],
  [
    'adopts an instance',
    { instances: [['2g.10gb', 0]] },
    '2-10C=2',
    'create 2g.10gb at 4, start 4 2-10C @0, start 5 2-10C @4',
  ],
  ['leaves a stranger alone', { instances: [['2g.10gb', 0]] }, '4-20C=1', /1 instance without a vGPU.*With --prune/],
  ['also under --restart', { instances: [['2g.10gb', 0]] }, '4-20C=1 --restart', /With --prune/],
  [
    'or prunes it',
    { instances: [['2g.10gb', 0]] },
    '4-20C=1 --prune',
    'destroy 2g.10gb at 0, create 4g.20gb at 0, start 4 4-20C @0',
  ],
  [
    'moves an idle instance',
    { instances: [['2g.10gb', 0]], vgpus: at('2-10C', 0) },
    '4-20C=1 2-10C=1 --prune',
    'stop 4, destroy 2g.10gb at 0, create 2g.10gb at 4, create 4g.20gb at 0, start 5 4-20C @0, start 4 2-10C @4',
  ],
  [
    'but no held one',
    { instances: [['2g.10gb', 0]], vgpus: some('2-10C', { ...HELD, placement: 0 }) },
    '4-20C=1 2-10C=1 --prune',
    /no room/,
  ],
  [
    'gives a reused function no stale place',
    {
      file: {
        settings: {
          model: '10de:20f1',
          functions: 32,
          mig: true,
          parents: [],
          vgpus: [],
          instances: [{ profile: '2g.10gb', start: 0, vgpus: ['0000:41:00.4'] }],
        },
      },
    },
    '1-5C=1',
    'create 1g.5gb at 6, start 4 1-5C @6',
  ],
  ['mixes no time slices in', {}, '1-5C=1 A100-4C=1', /do not mix/],
  ['needs --prune to leave MIG', {}, 'A100-4C=1', /Add --prune/],
  [
    'leaves it in order',
    { instances: [['1g.5gb', 6]], vgpus: at('1-5C', 6) },
    'A100-4C=1 --prune',
    'stop 4, destroy 1g.5gb at 6, mig-off, start 4 4C',
  ],
  [
    'checks maxima where there are no places yet',
    { mode: 'one-size', profiles: UNKNOWN },
    '4-20C=2',
    /takes 1 of GRID A100-4-20C/,
  ],
  [
    'heeds a profile that allows one instance',
    { profiles: modelOf('A100').profiles.map((each) => ({ ...each, maxInstances: 1 })) },
    '1-5C=2',
    /fit is 1 ×/,
  ],
])('on an A100, it %s', (_, state, words, expected) => {
  expect(told(observed('A100', { mode: 'mig', ...state }), words)).toEqual(
    typeof expected === 'string' ? expected : expect.stringMatching(expected),
  );
});

test('vGPUs share as few instances as will do, and --prune packs them to make room', () => {
  const instances = [0, 6].map((start) => ['1g.24gb+gfx', start]);
  const gpu = observed('RTX-PRO-6000', { mode: 'mig', instances, vgpus: at('1-6Q', 0, 6) });
  expect(told(gpu, '1-6Q=3')).toBe('start 6 1-6Q @0');
  expect(told(gpu, '1-6Q=2 2-48Q=1 --prune')).toBe(
    'stop 5, destroy 1g.24gb+gfx at 6, create 2g.48gb+gfx at 6, start 6 2-48Q @6, start 5 1-6Q @0',
  );
});

/** Every choice of counts that is within the memory, and those that are one vGPU past it. */
function* layoutsOf(types, memory) {
  const [type, ...rest] = types;
  if (!type) return yield [];
  for (let count = 0; count <= type.most + 1 && (count === 0 || (count - 1) * type.gigabytes <= memory); count++) {
    for (const others of layoutsOf(rest, memory - count * type.gigabytes))
      yield count > 0 ? [[type, count], ...others] : others;
  }
}
const wordsFor = (layout) => layout.map(([{ number }, count]) => `${number}=${count}`).join(' ');

describe.each([true, false])('against a brute-force search, with listsPlacements %s', (listsPlacements) => {
  test.each([
    ['A100', 78],
    ['A30', 10],
    ['RTX-PRO-6000', 1000],
  ])('every MIG layout of the %s', (card, least) => {
    const { types, profiles, gigabytes } = modelOf(card);
    const gpu = observed(card, { mode: 'mig', listsPlacements });
    let accepted = 0;
    for (const layout of layoutsOf(types.filter(({ backing }) => backing).toReversed(), gigabytes)) {
      const needed = layout.flatMap(([{ backing }, count]) =>
        Array(Math.ceil(count / backing.sharers)).fill(profiles.find(({ id }) => id === backing.profile)),
      );
      const { refusals, stages } = planned(gpu, wordsFor(layout));
      const made = stages.instances.map(({ instance }) => ({
        size: instance.size,
        starts: profiles.find(({ id }) => id === instance.profile).starts.filter((start) => start === instance.start),
      }));
      const isRight = fitsByBruteForce(needed)
        ? refusals.length === 0 && made.length === needed.length && fitsByBruteForce(made)
        : refusals.length > 0;
      if (!isRight) expect.fail(`${wordsFor(layout)}: ${refusals[0]?.reason}`);
      if (refusals.length === 0) accepted++;
    }
    expect(accepted).toBeGreaterThanOrEqual(least);
  });
});
