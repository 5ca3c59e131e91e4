import { renameSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { driverState, F0, F1, gpuFile, gpuState, listedGpu, statusOf, vgpusOf } from '../support/gpus';
import { A, L40S as GPU, TestHost, until } from '../support/host';
import { carved, ok, refused, reload, rows, run, running } from '../support/quick';

const START = `\`mdevctl gpu start -p ${GPU}\``;

describe.each([
  ['T4', '2Q=2 --params frame_rate_limiter=0'],
  ['A10', '4Q=2'],
  ['L40S', '--mixed 24Q=1 4Q=2'],
  ['A100', '3-20C=1 2-10C=2'],
  ['A30', '2-12C=1 1-6C=1'],
  ['Intel', '--functions 3 --bind vfio-pci'],
])('the %s with %s', (card, words) => {
  test('stays stopped through a reload, and gets the same vGPUs back', async () => {
    const host = await carved(card, words);
    const before = [await rows(host), gpuState(host)];
    const planned = await ok(host, 'gpu stop --all --disable --dry-run');
    expect([await rows(host), gpuState(host)]).toEqual(before);
    expect(await ok(host, 'gpu stop --all --disable')).toBe(planned);
    expect(await running(host)).toEqual([]);
    expect(JSON.parse(await ok(host, 'gpu stop --all --disable --dumpjson')).changed).toBe(false);

    reload(host);
    await ok(host, 'wait --timeout 0');
    await ok(host, `start-parent-mdevs ${GPU} --wait 0`);
    expect(await refused(host, `gpu set --all ${words}`)).toContain(START);
    expect(await running(host)).toEqual([]);
    await ok(host, 'gpu start');
    expect([await rows(host), gpuState(host)]).toEqual(before);
  });

  test('loses all but the vGPU that a VM holds, and stays closed', async () => {
    const host = await carved(card, words);
    const [{ id }] = await rows(host);
    const all = await running(host);
    await host.hold(id, 'guest=desk-7');
    expect(await refused(host, 'gpu stop --all --disable')).toMatch(new RegExp(`${id} is in use by .*desk-7`));
    expect(await running(host)).toEqual(card === 'Intel' ? all : [id]);
    expect(await refused(host, 'gpu set --all')).toContain(START);
    await ok(host, 'gpu start');
    expect(await running(host)).toEqual(all);
  });
});

test('without --disable the functions and MIG stay, and every instance goes', async () => {
  const host = await carved('A100', '3-20C=1');
  await ok(host, 'gpu take -t 1-5C');
  await host.runTool('nvidia-smi', 'mig', '-cgi', '19:0', '-i', GPU);
  await ok(host, `gpu stop -p ${GPU}`);
  expect(driverState(host)).toEqual({ mode: 'mig', instances: [], seats: {} });
  expect((await listedGpu(host)).functions.enabled).toBeGreaterThan(0);
});

test('the vGPUs go though the tool fails, as it does halfway through an upgrade', async () => {
  const host = await carved('A100', '3-20C=1');
  host.inject({ fail_smi: 99 });
  expect(await run(host, 'gpu stop --all')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('could not check'),
  });
  expect(vgpusOf(host)).toEqual({});
});

test('a GPU with nothing stored starts nothing until gpu start', async () => {
  const host = new TestHost({ cards: ['T4'] });
  await ok(host, `define -u ${A} -p ${GPU} -t 2Q --start`);
  await ok(host, `start -p ${GPU} -t 2Q`);
  await ok(host, 'gpu stop --all');
  const before = gpuState(host);
  expect(before.vgpus).toEqual({});
  for (const words of [
    `start -u ${A} --force`,
    `start -p ${GPU} -t 2Q`,
    `define -p ${GPU} -t 2Q --start`,
    `gpu modify ${A} -t 4Q`,
  ]) {
    expect(await refused(host, words)).toContain(START);
  }
  expect(gpuState(host)).toEqual(before);
  await ok(host, 'gpu start');
  await ok(host, `start -u ${A}`);
});

test('no form of apply ends the maintenance', async () => {
  const host = await carved('A10', '4Q=1');
  const files = [await ok(host, 'export'), await ok(host, 'list --defined --dumpjson'), '{"gpus": []}', '[]'];
  await ok(host, 'gpu stop --all --disable');
  const before = gpuState(host);
  for (const text of files) {
    host.write('file.json', text);
    expect(await refused(host, `apply --prune ${host.path('file.json')}`)).toContain(START);
  }
  expect(gpuState(host)).toEqual(before);
});

test('gpu clear works, and ends the stop', async () => {
  const host = await carved('L40S', '4Q=2');
  await ok(host, 'gpu stop --all');
  await ok(host, `gpu release ${F1} --undefine`);
  await ok(host, 'gpu clear --all');
  expect(host.exists(gpuFile(GPU))).toBe(false);
  await ok(host, 'gpu set --all 8Q=1');
});

test('a lease counts as held', async () => {
  const host = await carved('L40S', '');
  const id = (await ok(host, 'gpu take -t 4Q --owner job-1')).trim();
  expect(await refused(host, 'gpu stop --all')).toContain('job-1');
  expect(await running(host)).toEqual([id]);
  await ok(host, 'gpu release --owner job-1');
  await ok(host, 'gpu stop --all');
});

test('it removes nothing if the GPU cannot be closed', async () => {
  const host = await carved('L40S', '4Q=1');
  host.write('run/mdevctl-stopped', 'not a directory');
  expect(await refused(host, 'gpu stop --all --wait 60')).toContain('cannot record');
  expect(await running(host)).toEqual([F0]);
});

describe('--wait', () => {
  async function waiting() {
    const host = await carved('L40S', '4Q=2');
    const vm = await host.hold(F0, 'guest=desk-7');
    const stopping = host.run('gpu stop --all --disable --wait 60');
    await until(() => stopping.printed.stderr.includes('desk-7'));
    return { host, vm, stopping };
  }

  test('finishes once the VM has gone', async () => {
    const { host, vm, stopping } = await waiting();
    vm.kill();
    expect((await stopping).status).toBe(0);
    expect((await listedGpu(host)).functions.enabled).toBe(0);
  });

  test('holds no lock, and gives way to gpu start', async () => {
    const { host, stopping } = await waiting();
    await host.ok('gpu start');
    expect(await stopping).toMatchObject({ status: 1, stderr: expect.stringContaining('back into service') });
    expect((await statusOf(host)).map((row) => row.running)).toEqual([true, true]);
  });
});

describe('the hook', () => {
  const prepare = (host, id) => {
    host.write('vm.xml', host.domain('desk', id));
    return `vm prepare ${host.path('vm.xml')}`;
  };

  test.each([
    ['T4', '2Q=1', ''],
    ['A10', '4Q=1', ' --disable'],
    ['L40S', '4Q=1', ' --disable'],
    ['Intel', '--functions 1', ''],
  ])('refuses a stopped %s, and the boot unit passes over it', async (card, words, disable) => {
    const host = await carved(card, words);
    const [{ id }] = await rows(host);
    await ok(host, `gpu stop --all${disable}`);
    const before = await running(host);
    await ok(host, `gpu start -p ${GPU} --boot`);
    expect(await refused(host, prepare(host, id))).toContain(START);
    await ok(host, prepare(host, GPU));
    expect(await running(host)).toEqual(before);
  });

  test('gives no VM the vGPU that another has kept on a stopped GPU', async () => {
    const host = await carved('T4', '2Q=1');
    const [{ id }] = await rows(host);
    await host.hold(id, 'guest=desk-7');
    await refused(host, 'gpu stop --all');
    expect(await refused(host, prepare(host, id))).toContain(START);
  });

  test('has a claim count as held for its grace', async () => {
    const host = await carved('T4', '');
    await ok(host, `define -u ${A} -p ${GPU} -t 2Q`);
    await ok(host, prepare(host, A));
    expect(await refused(host, 'gpu stop --all')).toContain('the VM desk');
    await host.ok('gpu stop --all', { env: { MDEVCTL_CLAIM_GRACE: '0' } });
    expect(await running(host)).toEqual([]);
  });

  test.each(['L40S', 'A10'])("leaves the %s alone after someone's sriov-manage -d, until gpu start", async (card) => {
    const host = await carved(card, '4Q=1');
    const [{ id }] = await rows(host);
    await ok(host, `gpu release ${id}`);
    await host.runTool('sriov-manage', '-d', GPU);
    expect(await refused(host, prepare(host, id))).toContain(START);
    expect((await listedGpu(host)).functions.enabled).toBe(0);
    await ok(host, 'gpu start');
    expect(await running(host)).toEqual([id]);
  });

  test('enables the functions that a reload of the driver has taken', async () => {
    const host = await carved('L40S', '4Q=1');
    // The file system must not give the new driver's directory the old one's inode, as sysfs never does.
    renameSync(host.path('sys/bus/pci/drivers/nvidia'), host.path('unloaded'));
    reload(host);
    await ok(host, prepare(host, F0));
    expect(await running(host)).toEqual([F0]);
  });
});

test('gpu take passes over a stopped GPU', async () => {
  const host = new TestHost({ cards: ['T4', 'T4'] });
  await ok(host, `gpu stop -p ${GPU}`);
  await ok(host, 'gpu take -t 16Q');
  expect((await rows(host)).map(({ gpu }) => gpu)).toEqual(['0000:42:00.0']);
  expect(await refused(host, `gpu take -t 16Q -p ${GPU}`)).toContain(START);
});
