/**
 * Random walks over all GPU commands, with faults, holders and reboots, on every kind of card and each branch of the driver.
 * PROPERTY_RUNS is the number of walks, and PROPERTY_SEED the seed of the first. A failure names its seed.
 */
import '../support/pauses';
import { afterAll, expect, test, vi } from 'vitest';
import { CARD_NAMES } from '../../src/sandbox/models';
import { THIS_MACHINE } from '../../src/system/machine';
import { LIVE_PROCESSES, openFiles } from '../../src/system/processes';
import { endClaims, hook, lease, letTimePass } from './walk/claims';
import { Dice } from './walk/dice';
import { apply, clear, exportAndRestore, reboot, set, start } from './walk/layouts';
import { modify, stop } from './walk/maintenance';
import { byHand, holdOrLetGo, plainCommand, read, release, take, takeBesideStopped } from './walk/vgpus';
import { World } from './walk/world';

const current = vi.hoisted(() => ({ world: undefined }));

// The order of UUIDs decides which vGPUs a prune keeps, so a seed must settle them too.
vi.mock('../../src/common/names', async (importOriginal) => ({
  ...(await importOriginal()),
  generateUuid: () => current.world.dice.uuid(),
}));

// Only the walk's own children hold anything, and to search all the machine's processes would take most of the time.
vi.spyOn(LIVE_PROCESSES, 'openFiles').mockImplementation(() =>
  openFiles([...current.world.holders.values()].map(({ child }) => child.pid)),
);

vi.spyOn(THIS_MACHINE, 'uptimeSeconds').mockImplementation(() => current.world.seconds);

const WEIGHTS = [
  [set, 12],
  [apply, 3],
  [modify, 3],
  [stop, 1],
  [take, 3],
  [takeBesideStopped, 2],
  [lease, 4],
  [hook, 6],
  [endClaims, 4],
  [letTimePass, 2],
  [release, 5],
  [plainCommand, 3],
  [holdOrLetGo, 5],
  [start, 3],
  [reboot, 1],
  [clear, 1],
  [byHand, 2],
  [read, 2],
];
const STEPS = WEIGHTS.flatMap(([step, weight]) => Array(weight).fill(step));
const LENGTH = 36;
const BRANCHES = [580, 550, 535];

const FIRST = Number(process.env.PROPERTY_SEED ?? 0);
const WALKS = Number(process.env.PROPERTY_RUNS ?? 13);
const seen = new Set();

test.each(Array.from({ length: WALKS }, (_, index) => FIRST + index))('the walk with the seed %i', async (seed) => {
  const dice = new Dice(seed);
  const card = CARD_NAMES[seed % CARD_NAMES.length];
  const cards = [card, ...dice.maybe(60, card), ...dice.maybe(25, dice.pick(CARD_NAMES))];
  const world = (current.world = new World(dice, cards, BRANCHES[seed % BRANCHES.length], seen));
  try {
    await set(world);
    for (let count = 0; count < LENGTH; count++) await dice.pick(STEPS)(world);
    for (const step of [read, start, exportAndRestore]) await step(world);
  } catch (error) {
    error.message = `${error.message}\n\n${world.story()}\n`;
    throw error;
  } finally {
    await world.end();
  }
});

afterAll(() => {
  if (process.env.PROPERTY_RUNS ?? process.env.PROPERTY_SEED) return;
  const common = ['gpu set', 'gpu take', 'gpu release', 'apply', 'vm prepare'];
  const succeeding = [...common, 'gpu start', 'gpu clear', 'gpu stop', 'gpu modify', 'vm incoming', 'vm release'];
  const outcomes = [...succeeding.map((each) => `${each} succeeds`), ...common.map((each) => `${each} fails`)];
  expect([...outcomes, 'an undo', 'a check'].filter((outcome) => !seen.has(outcome))).toEqual([]);
});
