/** The steps of a walk that say how a GPU is to be divided. */
import { expect } from 'vitest';
import { autoVgpus, departures } from './truth';
import { World } from './world';

export const idOf = ({ number }) => `nvidia-${number}`;
export const drawParams = (dice) => dice.maybe(45, '--params', dice.pick(['frame_rate_limiter=0', 'enable_uvm=1']));

/** Mostly those that suit the GPU's mode, and in one-size mode the size that it has, so that most requests can be met. */
export function drawTypes({ dice, state }, { address, model }, most, mode = state[address].mode) {
  const { types } = model.nvidia;
  const { running, stored } = state[address];
  const present = Object.values({ ...running, ...stored }).map(({ type }) => type);
  const suiting = types.filter(({ backing }) => (backing !== undefined) === (mode === 'mig'));
  const inUse = suiting.filter((type) => present.includes(idOf(type)));
  if (dice.chance(8) || suiting.length === 0) return dice.some(types, most);
  if (inUse.length > 0 && dice.chance(mode === 'one-size' ? 60 : 25)) return dice.some(inUse, most);
  const small = suiting.filter(({ most: fitting }) => fitting > 2);
  return dice.some(dice.chance(50) ? small : suiting, mode === 'one-size' ? 1 : most);
}

/** One GPU, or all of its model. */
export function drawTargets({ dice, gpus }) {
  const gpu = dice.pick(gpus);
  return dice.chance(60) ? [gpu] : gpus.filter(({ card }) => card === gpu.card);
}

export const naming = ({ dice, gpus }, targets) =>
  targets.length === gpus.length && dice.chance(50) ? ['--all'] : ['-p', targets.map(({ address }) => address).join()];

const OPTIONS = {
  scheduler: 'scheduler',
  time_slice_ms: 'time-slice',
  preempt_timeout_ms: 'preempt-timeout',
  memory: 'memory',
};

function drawSettings({ dice }, { model }) {
  const choices = {
    nvidia: { scheduler: ['best-effort', 'equal-share', 'equal-share', 'fixed-share'], time_slice_ms: [5, 20] },
    xe: {
      scheduler: ['best-effort', 'fixed-share'],
      time_slice_ms: [5, 20],
      preempt_timeout_ms: [10, 40],
      memory: ['1G', '3G', '8G'],
    },
  }[model.driver];
  const keys = choices && dice.chance(model.nvidia ? 12 : 60) ? dice.some(Object.keys(choices), 2) : [];
  return Object.fromEntries(keys.map((key) => [key, dice.pick(choices[key])]));
}

function drawRequest(world, gpu) {
  const { dice, branch, state } = world;
  const { nvidia } = gpu.model;
  const [prune, settings] = [dice.chance(35), drawSettings(world, gpu)];
  if (!nvidia) {
    const functions = dice.chance(60) ? 1 + dice.below(7) : undefined;
    return { counts: [], prune, settings, functions, bind: dice.pick([undefined, 'vfio-pci', 'host']) };
  }
  const modes = ['one-size', ...dice.maybe(branch >= 550 ? 100 : 10, 'mixed', 'mixed')];
  if (nvidia.profiles.length > 0) modes.push('mig', 'mig', 'mig');
  const mode = dice.chance(state[gpu.address].file ? 20 : 80) ? dice.pick(modes) : undefined;
  const types = dice.chance(20) ? [] : drawTypes(world, gpu, 3, mode);
  const counts = types.map((type) => [idOf(type), dice.pick([0, 1, 1, 1, 1, 2, 2, 2, 3, type.most > 8 ? 4 : 'max'])]);
  return { counts, prune, settings, mode, params: counts.length > 0 ? drawParams(dice)[1] : undefined };
}

const countOf = (state, type) => autoVgpus(state).filter(([, vgpu]) => vgpu.type === type).length;

/** `removesOthers` where the request is all that the GPU is to have. */
function expectRequestMet({ counts, prune, mode, functions, bind, settings }, removesOthers, was, is) {
  for (const [key, value] of Object.entries(settings)) expect([is.file.settings[key]].flat(), key).toEqual([value]);
  if (mode) expect(is.mode, 'the mode that was named').toBe(mode);
  if (is.drivers) {
    const expected = {
      functions: functions ?? was.file?.functions ?? (was.functions || 7),
      bind: bind ?? was.file?.bind,
    };
    expect({ functions: is.functions, bind: is.file.bind }, 'what is not named stays').toEqual(expected);
  }
  for (const [type, count] of counts) {
    const [had, has] = [countOf(was, type), countOf(is, type)];
    if (count !== 'max') expect(has, `the number of ${type}`).toBe(prune || count === 0 ? count : Math.max(count, had));
    const kept = autoVgpus(was).filter(([id, vgpu]) => vgpu.type === type && is.stored[id]?.type === type);
    expect(kept.length, `as many of ${type} as can keep their ids`).toBe(Math.min(had, has));
  }
  const others = autoVgpus(is).filter(([, { type }]) => !counts.some(([named]) => named === type));
  if (removesOthers) expect(others, '--prune removes the other types').toEqual([]);
  if (counts.some(([, count]) => count !== 0) && Object.keys(was.running).length > 0) {
    expect(Object.keys(is.running), 'a GPU is not emptied where vGPUs were asked for').not.toEqual([]);
  }
}

async function ask(world, words, targets, request, removesOthers) {
  const { counts, prune } = request;
  const isSurplus = (type) =>
    removesOthers || counts.some(([named, count]) => named === type && (prune || count === 0));
  const mayLose = (id, { type }) => isSurplus(type) && !world.isPromised(id);
  // A refusal that comes after the removals gives an undo the most to do.
  const faults = prune && world.dice.chance(35) ? { fail_set: 1, fail_set_after: world.dice.below(2) } : undefined;
  const { ok, before, after, isSound } = await world.change(words, { targets, mayLose, hasDryRun: true, faults });
  if (!ok) return;
  expect(
    targets.filter(({ address }) => before[address].isStopped),
    'a stopped GPU is refused',
  ).toEqual([]);
  world.expectAsStored(targets);
  for (const { address } of targets) expectRequestMet(request, removesOthers, before[address], after[address]);
  if (isSound) {
    expect(await world.run(...words), 'a second run has nothing to do').toMatchObject({ status: 0, stdout: '' });
    world.history.pop();
  }
}

export async function set(world) {
  const targets = drawTargets(world);
  const request = drawRequest(world, targets[0]);
  const { counts, prune, mode, params, functions, bind } = request;
  const words = ['gpu', 'set', ...naming(world, targets), ...counts.map((each) => each.join('='))];
  for (const [name, value] of Object.entries({ params, functions, bind }))
    if (value) words.push(`--${name}`, `${value}`);
  for (const [key, value] of Object.entries(request.settings)) words.push(`--${OPTIONS[key]}`, `${value}`);
  if (mode) words.push(`--${mode}`);
  words.push(...(prune ? ['--prune'] : world.dice.maybe(40, '--restart')));
  const namesOnlyRemovals = counts.length > 0 && counts.every(([, count]) => count === 0);
  await ask(world, words, targets, request, prune && !namesOnlyRemovals);
}

/** A fleet's file, with an entry for one model. The other stored GPUs are left alone, so it prunes only where there are none. */
export async function apply(world) {
  const { card, model } = world.dice.pick(world.gpus);
  const targets = world.gpus.filter((gpu) => gpu.card === card);
  const drawn = drawRequest(world, targets[0]);
  const request = {
    ...drawn,
    prune: drawn.prune && world.gpus.every((gpu) => targets.includes(gpu) || !world.state[gpu.address].file),
  };
  const { counts, prune, mode, params, functions, bind } = request;
  const entry = {
    match: model.nvidia && world.dice.chance(50) ? model.nvidia.product : model.ids,
    ...{
      counts: counts.length > 0 ? Object.fromEntries(counts) : undefined,
      params,
      functions,
      bind,
      ...request.settings,
    },
    ...(mode && { mixed: mode === 'mixed', ...(model.nvidia.profiles.length > 0 && { mig: mode === 'mig' }) }),
  };
  world.note(`fleet.json has ${JSON.stringify(entry)}`);
  const path = world.host.write('fleet.json', { gpus: [entry] });
  await ask(world, ['apply', path, ...(prune ? ['--prune'] : [])], targets, request, prune);
}

export async function clear(world) {
  const targets = drawTargets(world);
  const disable = world.dice.maybe(40, '--disable');
  const words = ['gpu', 'clear', ...naming(world, targets), ...disable];
  const { ok, isSound, after, stderr } = await world.change(words, { targets, mayLose: () => true, hasDryRun: true });
  if (isSound && world.holders.size === 0) expect(ok, 'an idle GPU can be cleared').toBe(true);
  for (const { address } of ok ? targets : []) {
    const { file, stored, running, isStopped, instances = [], mode, functions } = after[address];
    expect([file, stored, running, isStopped], 'nothing is left').toEqual([null, {}, {}, false]);
    if (disable.length > 0) expect(functions).toBe(0);
    if (stderr.includes('could not check') || !isSound) continue;
    expect(instances).toEqual([]);
    expect(['mixed', ...(disable.length > 0 ? ['mig'] : [])]).not.toContain(mode);
  }
}

/** Stored vGPUs keep their room while they are stopped, so whatever has happened since, they must come back. */
export async function start(world, faults = world.drawFaults({ lasting: false })) {
  const { ok } = await world.change(['gpu', 'start', '--wait', '60'], { keepsWhatSucceeds: true, faults });
  expect(ok, 'what is stored can be brought up').toBe(true);
  world.expectAsStored(world.gpus);
}

export async function reboot(world) {
  await world.reboot();
  if (world.dice.chance(70)) await start(world);
}

export async function exportAndRestore(world) {
  const { status, stdout } = await world.run('export');
  expect(status).toBe(0);
  if (
    Object.values(world.state).every((state) => departures(state).length === 0 && !state.isPending && !state.isStopped)
  ) {
    const check = await world.run('apply', world.host.write('export.json', stdout), '--check');
    expect(check.status, 'a host passes the check against its own export').toBe(0);
    world.seen.add('a check');
  }
  const other = new World(world.dice, world.cards, world.branch, world.seen);
  other.history = world.history;
  const file = other.host.write('export.json', stdout);
  expect((await other.run('apply', file)).status, 'an export restores').toBe(0);
  const storedOn = (state) =>
    Object.values(state).map(({ stored, file: own }) => [stored, own?.functions, own?.mixed, own?.bind, own?.settings]);
  expect(storedOn(other.look()), 'an export restores all that is stored').toEqual(storedOn(world.state));
  other.expectAsStored(other.gpus);
  expect((await other.run('apply', file, '--check', '--prune')).status, 'a restored host passes the check').toBe(0);
  await other.end();
}
