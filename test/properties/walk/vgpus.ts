/** The steps of a walk that are about one vGPU, and what happens to a host behind the program's back. */
import { expect } from 'vitest';
import { functionOf } from '../../support/gpus';
import { drawParams, drawTypes, idOf, start } from './layouts';
import { departures } from './truth';

const withTypes = ({ gpus }) => gpus.filter(({ model }) => model.nvidia);
const isUuid = (id) => !id.includes(':');

/** One of a GPU's vGPUs that `suits`, with its GPU. */
export function drawVgpu(world, suits) {
  const all = withTypes(world).flatMap((gpu) => {
    const { running, stored } = world.state[gpu.address];
    return Object.keys({ ...running, ...stored })
      .sort()
      .map((id) => ({ gpu, id, running: running[id], stored: stored[id] }));
  });
  return world.dice.pick(all.filter(suits)) ?? {};
}

export async function take(world, gpu = world.dice.pick(withTypes(world))) {
  const { dice } = world;
  if (!gpu) return;
  const type = idOf(drawTypes(world, gpu, 1)[0]);
  const isPinned = dice.chance(50);
  const targets = isPinned ? [gpu] : world.gpus.filter(({ card }) => card === gpu.card);
  const params = drawParams(dice);
  const words = ['gpu', 'take', '-t', type, ...(isPinned ? ['-p', gpu.address] : []), ...params];
  const stale = [...world.claims.keys()].filter((id) => world.isStale(id));
  const listed = await world.json('gpu', 'types');
  const { ok, isSound, stdout, before, after } = await world.change(words, { targets });
  const hasRoom = targets.some(({ address, model }) => {
    const { mode, functions, running, isStopped } = before[address];
    if (world.hidesPlacements({ address }) && Object.keys(running).length > 0) return false;
    const isReady =
      (functions > 0 || model.totalFunctions === 0) &&
      (mode === 'mig') === model.nvidia.types.some((each) => idOf(each) === type && each.backing);
    const { types } = listed.find((each) => each.address === address);
    return isReady && !isStopped && types.some(({ id, available_instances: room }) => id === type && room > 0);
  });
  if (isSound && hasRoom) expect(ok, 'take finds the room that `gpu types` shows').toBe(true);
  if (!ok) return;
  const made = targets.flatMap(({ address }) => {
    expect(after[address].stored, 'take stores nothing').toEqual(before[address].stored);
    return Object.entries(after[address].running).filter(
      ([id]) => !before[address].running[id] || (stale.includes(id) && !after[address].claims[id]),
    );
  });
  expect(made, 'take makes the one vGPU that it prints').toMatchObject([
    [stdout.trim(), { type, params: params[1] ?? '' }],
  ]);
  expect(
    targets.some(({ address }) => before[address].stored[stdout.trim()]),
    'take uses no stored id',
  ).toBe(false);
}

export async function release(world) {
  const { gpu, id, running, stored } = drawVgpu(world, (vgpu) => vgpu.running || world.dice.chance(30));
  if (!gpu) return;
  const undefine = world.dice.maybe(running ? 20 : 90, '--undefine');
  const options = { targets: [gpu], mayLose: (lost) => lost === id };
  const { ok, isSound, before, after } = await world.change(['gpu', 'release', id, ...undefine], options);
  if (isSound)
    expect(ok, 'an idle vGPU can be released').toBe(!world.holders.has(id) && Boolean(running ?? undefine[0]));
  if (!ok) return;
  const [was, is] = [before[gpu.address], after[gpu.address]];
  expect([is.running[id], is.stored[id]]).toEqual([undefined, undefine[0] ? undefined : stored]);
  const isInUse = (state, at) => Object.values(state.running).some(({ placement }) => placement === at);
  if (isSound && was.file?.mig && running && !stored && !isInUse(is, running.placement)) {
    const isStored = is.file?.instances?.some((instance) => instance.start === running.placement);
    if (!isStored) expect(is.instances, 'a release leaves no empty instance').toHaveLength(was.instances.length - 1);
  }
}

/** Whatever is taken while a GPU's stored vGPUs are stopped, they must come back. */
export async function takeBesideStopped(world) {
  const { gpu } = drawVgpu(world, ({ stored }) => stored?.start === 'auto');
  if (!gpu) return;
  const { running, stored } = world.state[gpu.address];
  for (const id of Object.keys(running)
    .filter((each) => stored[each] && !world.holders.has(each))
    .sort()
    .slice(0, 2)) {
    await world.change(['gpu', 'release', id], { targets: [gpu], mayLose: (lost) => lost === id, faults: {} });
  }
  for (let count = 0; count < 3; count++) await take(world, gpu);
  await start(world);
}

/** The commands that libvirt uses, on GPUs whose vGPUs are mediated devices. */
export async function plainCommand(world) {
  const { dice } = world;
  const { gpu, id, running, stored } = drawVgpu(world, (vgpu) => isUuid(vgpu.id));
  if (gpu && dice.chance(70)) {
    const verb = stored && dice.chance(15) ? 'undefine' : running ? 'stop' : 'start';
    // Without a file, a GPU is a parent like any other, which keeps no room.
    await world.change([verb, '-u', id], { targets: [gpu], mayLose: (lost) => lost === id && verb !== 'start' });
    return;
  }
  const target = dice.pick(withTypes(world).filter(({ model }) => model.nvidia.vgpus !== 'nvidia-vfio'));
  if (!target) return;
  const parent = target.model.totalFunctions > 0 ? functionOf(target.address, dice.below(8)) : target.address;
  const type = idOf(drawTypes(world, target, 1)[0]);
  await world.change(['define', '-u', dice.uuid(), '-p', parent, '-t', type], { targets: [target] });
}

export async function holdOrLetGo(world) {
  const { dice, holders, state } = world;
  if (holders.size > 0 && dice.chance(40)) return world.letGo(dice.pick([...holders.keys()]));
  const forVms = ({ drivers = {} }) => Object.keys(drivers).filter((id) => drivers[id]?.endsWith('vfio-pci'));
  const ids = Object.values(state).flatMap((gpu) => [...Object.keys(gpu.running), ...forVms(gpu)]);
  const id = dice.pick(ids.filter((each) => !holders.has(each)).sort());
  if (id) world.hold(id, `dev/vfio/${id}`);
}

/** An administrator uses NVIDIA's tools, in ways that take no room from what is stored. */
export async function byHand(world) {
  const { dice } = world;
  const gpu = dice.pick(withTypes(world));
  if (!gpu) return;
  const { address, model } = gpu;
  const state = world.state[address];
  const profile = dice.pick(model.nvidia.profiles);
  const smi = (...args) => ['nvidia-smi', ...args, '-i', address];
  const call = dice.pick(
    [
      model.totalFunctions > 0 && ['sriov-manage', state.functions > 0 ? '-d' : '-e', address],
      world.branch >= 550 && smi('vgpu', '-shm', state.mode === 'mixed' ? '0' : '1'),
      profile && smi('-mig', state.mode === 'mig' ? '0' : '1'),
      state.mode === 'mig' &&
        departures(state).length === 0 &&
        smi('mig', '-cgi', `${profile.id}:${dice.pick(profile.starts)}`, ...dice.maybe(70, '-C')),
    ].filter(Boolean),
  );
  if (!call) return;
  world.note(`by hand: ${call.join(' ')}`);
  await world.host.runTool(...call);
  // A vGPU that is made in the wrong mode would keep the stored one from coming back.
  if (world.look()[address].mode !== state.mode && state.file) await start(world, {});
}

/** The readers say what the simulator does. */
export async function read(world) {
  const all = await world.json('status');
  const owners = all.filter(({ id, owner }) => owner && !world.isStale(id)).map(({ id, owner }) => `${id} ${owner}`);
  // A stale claim ends with its function, of which its record shows nothing.
  const promised = [...world.claims].filter(([id]) => world.isPromised(id));
  expect(owners.sort(), 'the owners').toEqual(promised.map(([id, { owner }]) => `${id} ${owner}`).sort());
  const rows = all.filter(({ gpu, type }) => gpu && type);
  const expected = Object.entries(world.state).flatMap(([gpu, { running, stored }]) =>
    Object.entries({ ...stored, ...running }).map(
      ([id, { type }]) => `${gpu} ${id} ${type} ${id in stored} ${id in running}`,
    ),
  );
  expect(rows.map((row) => `${row.gpu} ${row.id} ${row.type} ${row.defined} ${row.running}`).sort(), 'status').toEqual(
    expected.sort(),
  );
  for (const { address, mode, as_stored: isAsStored, instances } of await world.json('gpu', 'list')) {
    const state = world.state[address];
    expect([mode ?? undefined, instances?.length ?? 0], `gpu list of ${address}`).toEqual([
      state.mode,
      state.instances?.length ?? 0,
    ]);
    if (state.file && !state.isStopped)
      expect(isAsStored, `whether ${address} is as stored`).toBe(departures(state).length === 0);
  }
  const before = world.state;
  expect(world.look(), 'a reader changes nothing').toEqual(before);
}
