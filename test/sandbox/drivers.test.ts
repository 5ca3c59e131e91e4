/** The simulated drivers must have the real ones' traps, or the tests that run on them prove little. */
import { expect, test } from 'vitest';
import { SimulatedCard } from '../../src/sandbox/card';
import { SysfsPaths } from '../../src/sysfs/paths';
import { driverState, F0, F1 } from '../support/gpus';
import { TestHost } from '../support/host';

const [FIRST, SECOND, THIRD] = ['41', '42', '43'].map((bus) => `0000:${bus}:00.0`);
const GIB = 2 ** 30;

function hostWith(...cards) {
  const host = new TestHost({ cards });
  const smi = (words) => host.runTool('nvidia-smi', ...words.split(' '));
  const card = (address = FIRST) => SimulatedCard.at(new SysfsPaths(host.root), address);
  return { host, smi, card };
}

test('a change of several GPUs goes in index order, stops at the first failure and drops an unknown member', async () => {
  const { host, smi, card } = hostWith('L4', 'L4', 'L4');
  await host.runTool('sriov-manage', '-e', SECOND);
  card(SECOND).nvidia.setType('0000:42:00.4', '911', () => false);
  expect((await smi(`vgpu -shm 1 -i ${THIRD},0000:99:00.0,${SECOND},${FIRST}`)).status).toBe(19);
  expect([FIRST, SECOND, THIRD].map((gpu) => driverState(host, gpu).mode)).toEqual(['mixed', 'one-size', 'one-size']);
});

test('mig passes over a GPU whose MIG is off, names GPUs by index, and numbers instances card by card', async () => {
  const { smi } = hostWith('H100-NVL', 'H100-NVL', 'H200-NVL');
  await smi(`-mig 1 -i ${SECOND},${THIRD}`);
  expect((await smi('mig -cgi 9:4 -C')).status).toBe(0);
  const rows = [...(await smi('mig -lgi')).stdout.matchAll(/(\d) +MIG (\S+) +9 +(\d+)/g)];
  expect(rows.map(([, index, name]) => `${index} ${name}`)).toEqual(['1 3g.47gb', '2 3g.71gb']);
  expect(rows[0][3]).not.toBe(rows[1][3]);
  expect((await smi(`mig -lgi -i ${THIRD}`)).stdout).toMatch(/\| +2 +MIG/);
});

test('one instance of a Blackwell card can take mixed sizes', async () => {
  const { host, smi, card } = hostWith('RTX-PRO-6000');
  await smi('-mig 1');
  await host.runTool('sriov-manage', '-e', FIRST);
  await smi('mig -cgi 47:0 -C');
  await smi(`vgpu -shm 1 -gi ${card().nvidia.state.instances[0].id}`);
  const create = (address, type) => card().nvidia.setType(address, type, () => false);
  create(F0, '1549');
  create(F1, '1558');
  expect(() => create('0000:41:00.6', '1558')).toThrow('EIO');
});

test('the scheduler is refused beside a vGPU, with status 0 under a VM, and shows its time slice only then', async () => {
  const { host, smi, card } = hostWith('L40S');
  await host.runTool('sriov-manage', '-e', FIRST);
  expect(await smi('vgpu set-scheduler-state -p 3 -a 0 -ts 5000000')).toMatchObject({ status: 0, stdout: '' });
  expect((await smi('vgpu -shm 1')).stdout).toContain('Not Supported');
  card().nvidia.setType(F0, '1150', () => false);
  expect((await smi('vgpu set-scheduler-state -p 2')).status).toBe(3);
  expect((await smi('vgpu -ss')).stdout).not.toContain('Time Slice');
  await host.hold(F0);
  expect((await smi('vgpu set-scheduler-state -p 2')).status).toBe(0);
  expect((await smi('vgpu -ss')).stdout).toMatch(/Fixed Share[^]*Time Slice\(ns\) +: 5000000/);
});

test('renumber shifts the ids of the types and keeps their names', async () => {
  const { host, smi } = hostWith('L4');
  host.inject({ renumber: 16 });
  expect((await smi('vgpu -s -v')).stdout).toMatch(/0x39c\n +Name +: NVIDIA L4-1Q/);
});

test('xe loses a quota to a write that finds no room, and all of them to a failed enabling', () => {
  const { host, card } = hostWith('B60');
  const file = (number) => `sriov_admin/vf${number}/profile/vram_quota`;
  const quotas = () => [1, 2, 3].map((number) => host.read(`sys/bus/pci/devices/${FIRST}/${file(number)}`) / GIB);
  const give = (number, gigabytes) => card().xe.write(file(number), String(gigabytes * GIB));
  card().setFunctionCount(2);
  expect(quotas()).toEqual([4, 4, 0]);
  expect(() => give(2, 20)).toThrow('ENOMEM');
  expect(quotas()).toEqual([4, 0, 0]);
  card().setFunctionCount(0);
  give(1, 8);
  give(3, 2);
  host.inject({ no_mmio: 1 });
  expect(() => card().setFunctionCount(2)).toThrow('ENOMEM');
  expect(quotas()).toEqual([0, 0, 2]);
});
