/** The steps of a walk that take a GPU out of service, or change one vGPU. */
import { expect } from 'vitest';
import { drawParams, drawTargets, drawTypes, idOf, naming, start } from './layouts';
import { drawVgpu } from './vgpus';

export async function stop(world) {
  const targets = drawTargets(world);
  const disable = world.dice.maybe(50, '--disable');
  const isInUse = (id) => world.holders.has(id) || world.isPromised(id);
  const isIdle = targets.every(({ address }) => {
    const { running, drivers } = world.state[address];
    return !Object.keys({ ...running, ...drivers }).some(isInUse);
  });
  const words = ['gpu', 'stop', ...naming(world, targets), ...disable];
  const options = { targets, mayLose: (id) => !isInUse(id), hasDryRun: true, keepsWhatSucceeds: true };
  const { ok, isSound, before, after } = await world.change(words, options);
  if (isSound || ok) expect(ok, 'a GPU stops exactly if nothing on it is in use').toBe(isIdle);
  for (const { address } of targets) {
    const { file, stored, isStopped, running, functions, instances = [] } = after[address];
    expect([file, stored, isStopped], 'it is closed, and all stays stored').toEqual([
      before[address].file,
      before[address].stored,
      true,
    ]);
    if (ok) expect([running, disable[0] ? functions : 0, isSound ? instances : []], 'it is empty').toEqual([{}, 0, []]);
  }
  if (world.dice.chance(60)) await start(world);
}

export async function modify(world) {
  const { gpu, id, running, stored } = drawVgpu(world, (vgpu) => vgpu.stored);
  if (!gpu) return;
  const [, params] = drawParams(world.dice);
  const type = params && world.dice.chance(50) ? undefined : idOf(drawTypes(world, gpu, 1)[0]);
  const words = ['gpu', 'modify', id, ...(type ? ['-t', type] : []), ...(params ? ['--params', params] : [])];
  const { ok, before, after } = await world.change(words, {
    targets: [gpu],
    mayLose: (lost) => lost === id,
    hasDryRun: true,
  });
  if (!ok) return;
  const [was, is] = [before[gpu.address], after[gpu.address]];
  const wanted = { type: type ?? stored.type, params: params ?? stored.params };
  expect(is.stored, 'one vGPU is stored anew, under its id').toEqual({ ...was.stored, [id]: { ...stored, ...wanted } });
  expect(is.running, 'it runs as before, and no other is touched').toEqual({
    ...was.running,
    ...(running && { [id]: { ...is.running[id], type: wanted.type, ...(params && { params }) } }),
  });
}
