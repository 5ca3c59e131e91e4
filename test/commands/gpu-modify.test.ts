import { describe, expect, test } from 'vitest';
import { driverState, F0, F1, gpuFile, gpuState } from '../support/gpus';
import { A, definition, L40S as GPU, TestHost, withFsHook } from '../support/host';
import { carved, ok, refused, rows, run } from '../support/quick';

const tails = async (host) =>
  Object.fromEntries(
    (await rows(host)).map(({ id, name, running }) => [id, `${name.replace(/^.*?-/, '')} ${running}`]),
  );

describe.each([
  ['A10', '--mixed 4Q=2', '8Q'],
  ['L40S', '--mixed 8Q=2', '24Q'],
  ['A100', '1-5C=2', '3-20C'],
  ['A30', '1-6C=2', '2-12C'],
  ['RTX-PRO-6000', '1-3Q=2', '2-24Q'],
])('on the %s with %s', (card, words, type) => {
  test(`one becomes ${type} beside a running VM, and is that after a boot`, async () => {
    const host = await carved(card, words);
    const [held, { id }] = await rows(host);
    const expected = { ...(await tails(host)), [id]: `${type} true` };
    const vm = await host.hold(held.id, 'guest=desk-7');
    host.domain('desk-8', id);
    expect(await refused(host, `gpu modify ${held.id} -t ${type}`)).toContain('desk-7');
    const modify = `gpu modify ${id} -t ${type} --params enable_uvm=1`;
    const planned = await ok(host, `${modify} --dry-run`);
    expect(await run(host, modify)).toEqual({ status: 0, stdout: planned, stderr: expect.stringContaining('desk-8') });
    expect(await tails(host)).toEqual(expected);
    expect(await ok(host, modify)).toBe('');
    const after = gpuState(host);
    expect(after.vgpus[id]).toContain('enable_uvm=1');
    vm.kill();
    host.reboot();
    await ok(host, 'gpu start');
    expect(gpuState(host)).toEqual(after);
  });

  test('a refusal by the driver leaves all as it was', async () => {
    const host = await carved(card, words);
    const [, { id }] = await rows(host);
    const everything = () => [gpuState(host), driverState(host)];
    const before = everything();
    host.inject({ fail_set: 1 });
    await refused(host, `gpu modify ${id} -t ${type}`);
    expect(everything()).toEqual(before);
  });

  test('on a GPU that has yet to be started, it only stores', async () => {
    const host = await carved(card, words);
    const [, { id }] = await rows(host);
    host.reboot();
    await ok(host, `gpu modify ${id} -t ${type}`);
    expect(gpuState(host).vgpus).toEqual({});
    await ok(host, 'gpu start');
    expect((await tails(host))[id]).toBe(`${type} true`);
  });
});

test('what is not named stays, and empty parameters clear them', async () => {
  const host = await carved('L40S', '4Q=1 --params enable_uvm=1');
  await ok(host, `gpu modify ${F0} -t 8Q`);
  expect(gpuState(host).vgpus).toEqual({ [F0]: 'nvidia-1152 enable_uvm=1' });
  await ok(host, `gpu modify ${F0} --params=`);
  expect(gpuState(host).vgpus).toEqual({ [F0]: 'nvidia-1152' });
});

test('a definition keeps its start mode and its own keys, and the GPU gets no file', async () => {
  const host = new TestHost({ cards: ['T4'] });
  await ok(host, `define -u ${A} -p ${GPU} -t 2Q`);
  const { mdev_type: old } = host.stored(A, GPU);
  host.store(A, GPU, { ...definition(old), note: 'cad' });
  expect(await ok(host, `gpu modify ${A} -t 16Q`)).toBe(`modify ${A} ${GPU}\n`);
  expect(host.stored(A, GPU)).toMatchObject({ start: 'manual', note: 'cad' });
  expect([await tails(host), host.exists(gpuFile(GPU))]).toEqual([{ [A]: '16Q false' }, false]);
});

test('a stopped vGPU needs room too, and the refusal says what fits and how to mix sizes', async () => {
  const host = await carved('L40S', '4Q=2');
  await ok(host, `gpu release ${F1}`);
  const said = await refused(host, `gpu modify ${F1} -t 8Q`);
  expect(said).toMatch(/room for .*4A/);
  await ok(host, /`mdevctl (.*?)`/.exec(said)[1]);
  await ok(host, `gpu modify ${F1} -t 8Q`);
});

test('it says why other vGPUs cannot be modified', async () => {
  const host = await carved('L40S', '4Q=1');
  const id = (await ok(host, 'gpu take -t 4Q')).trim();
  expect(await refused(host, `gpu modify ${id} -t 4A`)).toContain('not stored');
  expect(await refused(host, `gpu modify ${F0} -t 5Q`)).toContain('does not offer');
  const intel = await carved('Intel', '--functions 1');
  expect(await refused(intel, `gpu modify ${(await rows(intel))[0].id} -t 4Q`)).toContain('no type');
});

test.each([
  ['frame_rate_limiter', true],
  ['a=1;b=2', true],
  ['=1', true],
  ['a=1,b=2,', false],
])('the parameters %s give a warning: %s', async (params, isOdd) => {
  const host = await carved('L40S', '4Q=1');
  host.write('file.json', JSON.stringify({ gpus: [{ match: GPU, counts: { '4Q': 1 }, params }] }));
  const commands = [`gpu modify ${F0}`, 'gpu set --all 4Q=1', 'gpu take -t 4Q'].map(
    (each) => `${each} --params ${params}`,
  );
  for (const words of [...commands, `apply ${host.path('file.json')}`]) {
    const { status, stderr } = await run(host, words);
    expect([words, status, stderr.includes('key=value')]).toEqual([words, 0, isOdd]);
  }
});

test.each(['', ' --restart'])(
  'leaving mixed mode%s with two sizes points here, and not to a bare --prune',
  async (more) => {
    const host = await carved('L40S', '--mixed 16Q=1 8Q=1');
    expect(await refused(host, `gpu set --all --one-size${more}`)).toContain('gpu modify');
    await ok(host, `gpu modify ${F0} -t 8Q`);
    await ok(host, 'gpu set --all --one-size --restart');
  },
);

test('modify -u points here for a function', async () => {
  expect((await run(new TestHost(), `modify -u ${F0} -t 8Q`)).stderr).toContain(`mdevctl gpu modify ${F0}`);
});

test.each([
  ['L40S', '--mixed 8Q=1', '24Q'],
  ['A10', '--mixed 4Q=1', '8Q'],
  ['A100', '1-5C=1', '3-20C'],
])('after SIGKILL at any change on the %s, the same command finishes the job', async (card, words, type) => {
  const match = '^rename .*(/nvidia$|\\.state$|gpus.d|mdevctl.d)';
  let at = 1;
  for (; ; at++) {
    const host = await carved(card, words);
    const [{ id }] = await rows(host);
    const modify = `gpu modify ${id} -t ${type}`;
    if ((await host.run(modify, withFsHook({ match, at, signal: 'SIGKILL' }))).status === 0) break;
    await ok(host, modify);
    expect([at, await tails(host)]).toEqual([at, { [id]: `${type} true` }]);
    await ok(host, `gpu release ${id}`);
    await ok(host, `gpu modify ${id} --params a=1`);
    expect([at, await tails(host)]).toEqual([at, { [id]: `${type} false` }]);
  }
  expect(at).toBeGreaterThan(1);
});
