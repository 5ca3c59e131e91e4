import { describe, expect, test } from 'vitest';
import { addGpu, F0, F1, F2, gpuFile, statusOf, vgpusOf } from '../support/gpus';
import { A10, FLEX, L40S, NVIDIA, TestHost, until } from '../support/host';

const OTHER = '0000:42:00.0';

async function twoGpus(words = '') {
  const host = new TestHost();
  addGpu(host, OTHER);
  await host.ok(`gpu set -p ${L40S},${OTHER} ${words}`);
  return host;
}

test('list and types work without root, and write nothing', async () => {
  const host = await twoGpus();
  await host.ok(`gpu set -p ${L40S} 4Q=1`);
  const before = host.snapshot();
  const [listed, types] = await Promise.all(
    ['list', 'types'].map(async (word) => JSON.parse((await host.runUnprivileged(`gpu ${word} --dumpjson`)).stdout)),
  );
  expect(listed.map((gpu) => [gpu.interface, gpu.functions])).toEqual([
    ['mdev', null],
    ['mdev', null],
    ['nvidia-vfio', { enabled: 32, total: 32 }],
    ['nvidia-vfio', { enabled: 32, total: 32 }],
    [null, { enabled: 0, total: 8 }],
    ['sriov', { enabled: 0, total: 7 }],
  ]);
  expect(listed[2].vgpus).toEqual([
    {
      id: F0,
      parent: F0,
      gpu: L40S,
      type: 'nvidia-1150',
      name: 'NVIDIA L40S-4Q',
      start: 'auto',
      defined: true,
      running: true,
      holders: null,
      params: '',
      memory_mib: 4096,
      named_by: [],
      owner: null,
    },
  ]);
  expect(types[2].types.map(({ name }) => name)).toEqual(['NVIDIA L40S-4Q', 'NVIDIA L40S-4A']);
  expect(host.snapshot()).toEqual(before);
});

describe('take', () => {
  test('fills a GPU of that size first, and spares functions that are stored', async () => {
    const host = await twoGpus();
    await host.ok(`gpu set -p ${OTHER} 8Q=2`);
    await host.ok('gpu release 0000:42:00.4');
    expect(await host.ok('gpu take -t L40S-8Q')).toBe('0000:42:00.6\n');
    expect(await host.ok('gpu take -t L40S-48Q --params a=1')).toBe(`${F0}\n`);
    expect(await statusOf(host, `-u ${F0}`)).toMatchObject([{ name: 'NVIDIA L40S-48Q', defined: false, start: null }]);
    expect(await host.refused('gpu take -t L40S-48Q')).toContain('no room');
  });

  test('gives callers at once different ids, and no more than there are', async () => {
    const host = await twoGpus();
    const results = await Promise.all(Array.from({ length: 10 }, () => host.run('gpu take -t L40S-12Q')));
    const ids = results.filter(({ status }) => status === 0).map(({ stdout }) => stdout.trim());
    expect([ids.length, ids.sort()]).toEqual([8, Object.keys(vgpusOf(host))]);
  });

  test('does not enable functions, and takes a tail for any model that has it', async () => {
    const host = new TestHost();
    expect(await host.refused('gpu take -t 4Q')).toContain(`mdevctl gpu set -p ${L40S}`);
    await host.ok(`gpu set -p ${L40S},${A10}`);
    const id = (await host.ok('gpu take -t 4Q')).trim();
    expect(vgpusOf(host)[id]).toMatch(/^nvidia-(593|1150)$/);
  });
});

describe('release', () => {
  test.each([
    [L40S, '8Q'],
    [A10, '8Q'],
    [NVIDIA, '2Q'],
  ])('on %s lasts until boot, or with --undefine for good', async (gpu, type) => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${gpu} ${type}=2`);
    const [first, second] = Object.keys(vgpusOf(host));
    await host.ok(`gpu release ${first}`);
    expect(await host.refused(`gpu release ${first}`)).toContain('not running');
    await host.ok(`gpu release ${second} --undefine`);
    expect(vgpusOf(host)).toEqual({});
    host.reboot();
    await host.ok('gpu start');
    expect(Object.keys(vgpusOf(host))).toEqual([first]);
  });

  test('waits for a VM that is shutting down, and for a driver that is busy', async () => {
    const host = await twoGpus('4Q=1');
    const holder = await host.hold(F0, 'desk-7');
    host.inject({ fail_clear: 2 });
    const release = host.run(`gpu release ${F0}`);
    await until(() => release.printed.stderr.includes('VM desk-7'));
    holder.kill();
    expect([(await release).status, vgpusOf(host)[F0]]).toEqual([0, undefined]);
  });

  test.each([
    [L40S, 'is a GPU'],
    [F2, 'no vGPU'],
    ['0000:c1:00.1', '--functions'],
  ])('refuses %s', async (id, message) => {
    const host = await twoGpus();
    await host.ok(`gpu set -p ${FLEX}`);
    expect(await host.refused(`gpu release ${id}`)).toContain(message);
  });
});

describe('start', () => {
  test('with --wait, gets through all faults at once', async () => {
    const host = new TestHost();
    await host.ok(`gpu set -p ${L40S},${A10} 4Q=2 8Q=1 --mixed --params a=1`);
    const vgpus = vgpusOf(host);
    host.reboot();
    host.inject({ fail_lock: 2, fail_silent: 1, fail_set_after: 1, fail_set: 2 });
    await host.ok('gpu start --wait 100');
    expect(vgpusOf(host)).toEqual(vgpus);
  });

  test('keeps what it has started, and exits 1 for the rest', async () => {
    const host = await twoGpus('4Q=2');
    host.reboot();
    host.inject({ fail_set: 1 });
    const { status, stderr } = await host.run('gpu start');
    expect([status, Object.keys(vgpusOf(host))]).toEqual([1, [F1]]);
    expect(stderr).toMatch(new RegExp(`cannot start ${F0}[^]*no GPU at ${OTHER}`));
  });

  test('touches nothing, and does not wait, if another model is in the slot', async () => {
    const host = new TestHost();
    host.write(gpuFile(A10), { model: '10de:26b9', functions: 32, vgpus: [] });
    expect(await host.refused('gpu start --wait 1000')).toContain('another model');
    expect(await host.refused(`gpu set -p ${A10}`)).toContain(`gpu clear -p ${A10}`);
    await host.ok(`gpu clear -p ${A10}`);
    await host.ok(`gpu set -p ${A10}`);
  });
});

test('hostdev prints the element that each interface needs', async () => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${L40S},${A10} 8Q=1`);
  await host.ok(`gpu set -p ${FLEX}`);
  const element = async (id) => (await host.ok(`gpu hostdev ${id}`)).replace(/\n */g, '');
  const wrapped = (kind, address) =>
    `<hostdev mode='subsystem' ${kind}><source><address ${address}/></source></hostdev>`;
  const [uuid] = host.running();
  expect(await element('41:00.4')).toBe(
    wrapped("type='pci' managed='no'", "domain='0x0000' bus='0x41' slot='0x00' function='0x4'"),
  );
  expect(await element('C1:00.7')).toBe(
    wrapped("type='pci' managed='yes'", "domain='0x0000' bus='0xc1' slot='0x00' function='0x7'"),
  );
  expect(await element(uuid)).toBe(wrapped("type='mdev' managed='no' model='vfio-pci'", `uuid='${uuid}'`));
});
