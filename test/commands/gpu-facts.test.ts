import { expect, test } from 'vitest';
import { F0 } from '../support/gpus';
import { L40S as GPU } from '../support/host';
import { carved, ok, rows, run } from '../support/quick';

const listed = async (host) => JSON.parse(await ok(host, 'gpu list --dumpjson'))[0];

test.each([
  ['T4', '2Q', 2048],
  ['A10', '4Q', 4096],
  ['L40S', '8Q', 8192],
  ['A100', '1-5C', 5120],
])("status has the parameters and the memory of the %s's vGPUs without the tool", async (card, type, mib) => {
  const host = await carved(card, `${type}=1 --params enable_uvm=1`);
  await ok(host, `gpu take -t ${type}`);
  const { vgpus } = await listed(host);
  host.inject({ fail_smi: 1 });
  expect(await rows(host)).toEqual(vgpus);
  expect(vgpus.map((row) => `${row.params} ${row.memory_mib}`).sort()).toEqual([` ${mib}`, `enable_uvm=1 ${mib}`]);
  expect(await ok(host, 'status')).toMatch(/PARAMS\n[^]* enable_uvm=1\n/);
  expect(host.read('faults/fail_smi')).toBe('1\n');
});

test('a running vGPU shows the parameters that it has, and a stopped one those that are stored', async () => {
  const host = await carved('L40S', '4Q=1 --params enable_uvm=1');
  host.write(`sys/bus/pci/devices/${F0}/nvidia/vgpu_params`, 'enable_uvm=0\n');
  expect((await rows(host))[0].params).toBe('enable_uvm=0');
  await ok(host, 'gpu stop --all --disable');
  expect((await rows(host))[0]).toMatchObject({ params: 'enable_uvm=1', memory_mib: 4096 });
});

test("gpu list has the driver's version, ECC, the NUMA node and the stop", async () => {
  const host = await carved('A100', '');
  host.write(`sys/bus/pci/devices/${GPU}/numa_node`, '1\n');
  expect(await listed(host)).toMatchObject({
    driver_version: expect.stringMatching(/^580\./),
    ecc: true,
    numa_node: 1,
    stopped: false,
  });
  await ok(host, 'gpu stop --all');
  expect(await ok(host, 'gpu list')).toMatch(
    /stopped for maintenance\n +driver version 580\.[\d.]+, ECC on, NUMA node 1\n/,
  );
  host.write(`sys/bus/pci/devices/${GPU}/numa_node`, '-1\n');
  host.write('sys/module/nvidia/version', '570.1\n');
  host.inject({ fail_smi: 99 });
  expect(await listed(host)).toMatchObject({ driver_version: '570.1', ecc: null, numa_node: null, stopped: true });
});

test('gpu types has the MIG profile of each type, also the one whose id is 0', async () => {
  const host = await carved('A100', '');
  const [{ types }] = JSON.parse(await ok(host, 'gpu types --dumpjson'));
  expect(types.find(({ name }) => name.endsWith('-7-40C'))).toMatchObject({
    mig_profile: '7g.40gb',
    mig_profile_id: 0,
  });
  expect(types.find(({ name }) => name.endsWith('A100-40C'))).toMatchObject({ mig_profile: null });
  expect(await ok(host, 'gpu types')).toMatch(/-7-40C .* MIG 7g.40gb\n/);
});

test('the metrics count the types that do not fit too, and leave out what is not known', async () => {
  const host = await carved('L40S', '24Q=1');
  const available = async (type) =>
    new RegExp(
      `^mdevctl_gpu_available_vgpus\\{gpu="${GPU}",type="nvidia-\\d+",name="NVIDIA L40S-${type}"} (.*)`,
      'm',
    ).exec(await ok(host, 'status --metrics'))?.[1];
  expect([await available('24Q'), await available('4Q')]).toEqual(['1', '0']);
  await ok(host, 'gpu take -t 24Q');
  host.inject({ fail_smi: 99 });
  expect(await available('24Q')).toBeUndefined();
  host.inject({ fail_smi: 0 });
  await ok(host, 'gpu stop --all');
  expect(await available('24Q')).toBe('0');
  expect(await ok(host, 'status --metrics')).toContain(`mdevctl_gpu_stopped{gpu="${GPU}"} 1\n`);
  expect((await run(host, 'gpu types')).stderr).toContain('gpu start');
});

test('gpu types does not call a card full whose MIG instances it cannot see', async () => {
  const host = await carved('A100', '3-20C=1');
  host.inject({ fail_smi: 99 });
  expect((await run(host, 'gpu types')).stderr).not.toContain('no room');
});
