import { expect, test } from 'vitest';
import { AP, INTEL, NVIDIA, TestHost } from '../support/host';

test('lists types with the instances that are left', async () => {
  const host = new TestHost();
  await host.ok(`start -p ${INTEL} -t i915-GVTg_V5_8`);
  expect((await host.ok(`types -p ${INTEL}`)).split('\n')).toEqual([
    INTEL,
    '  i915-GVTg_V5_4',
    '    Available instances: 1',
    '    Device API: vfio-pci',
    '    Description: low_gm_size: 128MB, high_gm_size: 512MB, resolution: 1920x1200',
    '  i915-GVTg_V5_8',
    '    Available instances: 3',
    '    Device API: vfio-pci',
    '    Description: low_gm_size: 64MB, high_gm_size: 384MB, resolution: 1024x768',
    '',
  ]);
});

test('prints JSON', async () => {
  const [parents] = JSON.parse(await new TestHost().ok('types --dumpjson'));
  expect(Object.keys(parents)).toEqual([INTEL, NVIDIA, 'matrix']);
  expect(parents.matrix).toEqual([
    { [AP]: { available_instances: 65535, device_api: 'vfio-ap', name: 'VFIO AP Passthrough Device' } },
  ]);
});

test('lists a parent that offers no types', async () => {
  const host = new TestHost({ simulated: false });
  for (const parent of ['a', 'b']) host.write(`sys/class/mdev_bus/${parent}/uevent`, '');
  expect(await host.ok('types')).toBe('a\nb\n');
  expect(await host.ok('types --dumpjson')).toBe(`${JSON.stringify([{ a: [], b: [] }], null, 2)}\n`);
});

test('points to doctor when there are no parents', async () => {
  const result = await new TestHost({ simulated: false }).run('types --dumpjson');
  expect(result).toEqual({ status: 0, stdout: '[]\n', stderr: expect.stringContaining('mdevctl doctor') });
});
