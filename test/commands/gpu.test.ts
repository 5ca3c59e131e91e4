import { rmSync } from 'node:fs';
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

  test('does not enable functions, nor guess between models', async () => {
    const host = new TestHost();
    expect(await host.refused('gpu take -t 4Q')).toContain(`mdevctl gpu set -p ${L40S}`);
    await host.ok(`gpu set -p ${L40S},${A10}`);
    expect(await host.refused('gpu take -t 4Q')).toMatch(/several types.*\n.*L40S-4Q.*A10-4Q/);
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

describe("NVIDIA's tools, as real programs on plain files", () => {
  const TOOL = 'usr/lib/nvidia/sriov-manage';

  /** The functions are laid out, and hidden until sriov_numvfs says otherwise. */
  async function plainHost(tool) {
    const host = await twoGpus();
    rmSync(host.path('.mdevctl-sandbox'));
    host.write(`sys/bus/pci/devices/${L40S}/sriov_numvfs`, '0\n');
    if (tool) host.write(TOOL, `#!/bin/sh\necho "$PPID $*" >>trace\n${tool}\n`, 0o755);
    return host;
  }
  const ENABLE = 'echo 32 >"sys/bus/pci/devices/$2/sriov_numvfs"';

  test('are direct children, are judged by sysfs, and show in the debug log', async () => {
    const host = await plainHost(`[ $(wc -l <trace) = 1 ] || { ${ENABLE}; echo odd; exit 3; }`);
    const run = host.run(`gpu set -p ${L40S} 4Q=1`, { env: { MDEVCTL_LOG: 'debug' } });
    const { status, stderr } = await run;
    expect([status, host.read('trace')]).toEqual([0, `${run.child.pid} -e ${L40S}\n`.repeat(2)]);
    expect(stderr).toContain('exit status 3, with stdout "odd\\n"');
    expect(stderr).toContain(`writing "1150\\n" to ${host.path(`sys/bus/pci/devices/${F0}/nvidia/current_vgpu_type`)}`);
  });

  test('are ended at the time limit for scripts', async () => {
    const host = await plainHost('sleep 100');
    expect(await host.refused(`gpu set -p ${L40S}`, { env: { MDEVCTL_CALLOUT_TIMEOUT: '0.3' } })).toContain(
      'time limit',
    );
  });

  test('are named if they are missing', async () => {
    expect(await (await plainHost()).refused(`gpu set -p ${L40S}`)).toMatch(/sriov-manage[^]*host driver/);
  });

  test.each(['ID    : vGPU Name\n1150  : NVIDIA L40S-4Q\n', '1150 : NVIDIA L40S-4Q', 'NVIDIA L40S-4Q 1150\n'])(
    'the list %j is understood',
    async (list) => {
      const host = await plainHost();
      host.write(`sys/bus/pci/devices/0000:42:00.4/nvidia/creatable_vgpu_types`, list);
      expect(await host.ok(`gpu types -p ${OTHER}`)).toBe(`${OTHER}\n  nvidia-1150  NVIDIA L40S-4Q\n`);
    },
  );
});
