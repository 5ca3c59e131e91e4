import { describe, expect, test } from 'vitest';
import { callsOf, driverState, F0, F1, gpuFile, gpuState, listedGpu, statusOf } from '../support/gpus';
import { L40S as GPU, TestHost, withFsHook } from '../support/host';

const set = (words) => `gpu set -p ${GPU} ${words}`;
const everything = (host) => ({ ...gpuState(host), ...driverState(host) });

async function carved(card, words, smi = 580) {
  const host = new TestHost({ cards: [card] });
  host.inject({ smi });
  await host.ok(set(words));
  return host;
}

describe.each([580, 550, 535])('with driver %i', (smi) => {
  test.each([
    ['A100', '1-5C=7'],
    ['A30', '2-12C=1 1-6C=2'],
    ['RTX-PRO-6000', '1-3Q=9 2-24Q=2'],
  ])('the %s takes %s in at most 12 calls, keeps it in 5, and has it back after a boot', async (card, words) => {
    const host = new TestHost({ cards: [card] });
    host.inject({ smi });
    expect((await callsOf(host, 'nvidia-smi', set(words))).length).toBeLessThanOrEqual(12);
    const before = everything(host);
    expect((await callsOf(host, 'nvidia-smi', set(words))).length).toBeLessThanOrEqual(5);
    host.reboot();
    host.inject({ fail_smi: 1, fail_instance_after: 1, fail_instance: 1, fail_lock: 1 });
    await host.ok('gpu start --wait 60');
    expect([everything(host), (await listedGpu(host)).as_stored]).toEqual([before, true]);
  });

  test('take makes an instance, and release destroys that one', async () => {
    const host = await carved('A100', '3-20C=1', smi);
    const before = everything(host);
    const ids = [];
    for (let count = 0; count < 4; count++) ids.push((await host.ok('gpu take -t 1-5C')).trim());
    expect(await host.refused('gpu take -t 1-5C')).toContain('no room');
    for (const id of [ids[1], ids[3], ids[0], ids[2]]) await host.ok(`gpu release ${id}`);
    expect(everything(host)).toEqual(before);
    await host.ok(`gpu release ${F0}`);
    expect(driverState(host).instances).toEqual(['9:4']);
  });

  test('autostart of the A30 makes each instance as it needs it', async () => {
    const host = await carved('A30', '1-6C=2 2-12C=1', smi);
    const [before, rows] = [everything(host), await statusOf(host)];
    host.reboot();
    await host.runTool('sriov-manage', '-e', GPU);
    for (const { parent } of rows.toReversed()) await host.ok(`start-parent-mdevs ${parent} --wait 0`);
    expect(everything(host)).toEqual(before);
  });

  test('apply of the definitions alone prepares the GPU too', async () => {
    const host = await carved('A30', '1-6C=2 2-12C=1', smi);
    const [before, input] = [everything(host), await host.ok('list -d --dumpjson')];
    host.reboot();
    await host.runTool('sriov-manage', '-e', GPU);
    await host.ok('apply -', { input });
    expect([gpuState(host), driverState(host).instances]).toEqual([
      { vgpus: before.vgpus, files: before.files },
      before.instances,
    ]);
  });
});

test('a dry run shows the changes that the run then makes', async () => {
  const host = await carved('A100', '--mig');
  expect(await host.ok(set('1-5C=2 2-10C=1 --dry-run'))).toBe(await host.ok(set('1-5C=2 2-10C=1')));
});

test('calls nvidia-smi no more often for many GPUs than for one, when there is nothing to do', async () => {
  const host = new TestHost({ cards: ['A100', 'L40S', 'A100', 'L40S', 'A30'] });
  const words = 'gpu set --all 2-10C=max L40S-4Q=max';
  await host.ok(words);
  expect([await host.ok(words), (await callsOf(host, 'nvidia-smi', words)).length]).toEqual(['', 5]);
  expect((await callsOf(host, 'nvidia-smi', 'gpu set -p 42:00.0,44:00.0 4Q=max')).length).toBe(2);
  for (const quick of ['list', 'types', 'status', 'export'])
    expect(await callsOf(host, 'nvidia-smi', quick)).toEqual([]);
});

test('take never uses the slices of a stored vGPU that is stopped', async () => {
  const host = await carved('A100', '2-10C=2');
  host.reboot();
  await host.runTool('sriov-manage', '-e', GPU);
  expect(await host.refused('gpu take -t 3-20C')).toContain('keep their room');
  await host.ok('gpu take -t 2-10C');
  await host.ok('gpu start');
  expect(driverState(host).seats).toMatchObject({ [F0]: 4, [F1]: 2 });
});

test('instances that were made by hand outlive the enabling of the functions', async () => {
  const host = new TestHost({ cards: ['A100'] });
  await host.runTool('nvidia-smi', '-mig', '1', '-i', GPU);
  await host.runTool('nvidia-smi', 'mig', '-cgi', '14:0,19:6', '-i', GPU);
  await host.ok(set('2-10C=1'));
  expect(driverState(host)).toMatchObject({ instances: ['14:0', '19:6'], seats: { [F0]: 0 } });
});

test('list draws the slices, and types counts what fits beside them', async () => {
  const host = await carved('A100', '3-20C=1 2-10C=1');
  expect(await host.ok('gpu list')).toContain(
    [
      '  SLICE    0  1  2  3  4  5  6  7',
      `  2g.10gb  .  .  #  #  .  .  .  .  ${F1}`,
      `  3g.20gb  .  .  .  .  #  #  #  #  ${F0}`,
      '  free     #  #  .  .  .  .  .  .\n',
    ].join('\n'),
  );
  const [{ types }] = JSON.parse(await host.ok('gpu types --dumpjson'));
  expect(types.map((type) => `${type.name} ${type.available_instances}`)).toEqual([
    'GRID A100-1-5C 2',
    'GRID A100-2-10C 1',
    'GRID A100-1-10C 1',
  ]);
});

describe('nothing is lost', () => {
  test.each([
    ['A100', '1-5C=3 2-10C=1 --params a=1', '7-40C=1', { fail_instance: 1 }],
    ['A100', '1-5C=3', '1-5C=1 2-10C=3', { fail_instance_after: 1, fail_instance: 1 }],
    ['RTX-PRO-6000', '1-6Q=5', 'DC-48Q=2', { fail_set_after: 1, fail_set: 1 }],
    ['RTX-PRO-6000', '--mixed 48Q=1 3Q=2', '1-6Q=5', { fail_set_after: 4, fail_set: 1 }],
    ['A30', '12C=2', '1-6C=2', { fail_set_after: 1, fail_set: 1 }],
  ])('on the %s with %s, when %s meets %j', async (card, initial, wanted, faults) => {
    const host = await carved(card, initial);
    const before = everything(host);
    host.inject(faults);
    expect(await host.run(set(`${wanted} --prune`))).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('as it was'),
    });
    expect(everything(host)).toEqual(before);
    await host.ok(set(`${wanted} --prune`));
  });

  const CHANGES = '^rename .*(/nvidia$|\\.state$|gpus.d)';

  test('at a signal, whenever it comes', async () => {
    const host = await carved('A100', 'A100-10C=2');
    const before = everything(host);
    let at = 1;
    for (
      ;
      (await host.run(set('3-20C=1 1-5C=1 --prune'), withFsHook({ match: CHANGES, at, signal: 'SIGTERM' }))).status !==
      0;
      at++
    ) {
      expect(everything(host)).toEqual(before);
    }
    expect(at).toBeGreaterThan(7);
  });

  test('after SIGKILL, whenever it comes, as the same command finishes the job', async () => {
    const words = set('3-20C=1 1-5C=1 --prune');
    let at = 1;
    for (; ; at++) {
      const host = await carved('A100', '2-10C=2');
      if ((await host.run(words, withFsHook({ match: CHANGES, at, signal: 'SIGKILL' }))).status === 0) break;
      await host.ok(words);
      expect(await listedGpu(host)).toMatchObject({
        as_stored: true,
        instances: [{ profile: '1g.5gb' }, { profile: '3g.20gb' }],
      });
    }
    expect(at).toBeGreaterThan(7);
  });

  test('under a VM', async () => {
    const host = await carved('A100', '2-10C=2');
    await host.hold(F1, 'guest=ml-1');
    expect(await host.refused(set('A100-4C=1 --prune'))).toContain('VM ml-1');
    await host.ok(set('2-10C=1 3-20C=1 --prune'));
    expect(driverState(host).seats).toEqual({ [F0]: 4, [F1]: 2 });
  });

  test.each([
    ['nothing', undefined, 'one-size, pending', 'A reboot will turn MIG on'],
    ['a layout for the old mode', '20C=1', 'one-size', 'cancelled'],
  ])('over a pending mode, with %s stored', async (_, initial, mode, advice) => {
    const host = initial ? await carved('A100', initial) : new TestHost({ cards: ['A100'] });
    const before = gpuState(host);
    host.inject({ no_reset: 1 });
    const { status, stderr } = await host.run(set('7-40C=1 --prune'));
    expect([status, gpuState(host), driverState(host).mode]).toEqual([1, before, mode]);
    expect([stderr.includes(advice), stderr.includes('as it was')], stderr).toEqual([true, false]);
  });
});

test.each([
  ['', 'mig', 32],
  ['--disable', 'one-size', 0],
])('clear %s leaves the mode %s and %i functions', async (flag, mode, enabled) => {
  const host = await carved('RTX-PRO-6000', '1-12Q=3');
  await host.ok(`gpu clear --all ${flag}`);
  expect(await listedGpu(host)).toMatchObject({
    mode,
    functions: { enabled },
    instances: [],
    vgpus: [],
    as_stored: null,
  });
  expect(host.exists(gpuFile(GPU))).toBe(false);
});

test('without nvidia-smi, it refuses what needs the tool, and says that the rest is unknown', async () => {
  const host = await carved('A100', '2-10C=1');
  host.inject({ fail_smi: 1000 });
  expect(await host.refused(set('2-10C=2'))).toContain('nvidia-smi');
  expect([await host.ok(set('2-10C=1')), await listedGpu(host)]).toMatchObject([
    '',
    { mode: null, instances: null, as_stored: null },
  ]);
});
