/** Hosts as reports describe them: plain files with no driver behind them, and the vendor's tools as real programs. */
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { functionOf, gpuFile } from '../support/gpus';
import { fixture, L40S as GPU, letGo, PAUSE, reached, TestHost, until } from '../support/host';

const PCI = 'sys/bus/pci/devices';
const MANAGE = 'usr/lib/nvidia/sriov-manage';
const FUNCTIONS = [0, 1, 2, 3].map((index) => functionOf(GPU, index));
const LIST = 'ID    : vGPU Name\n1150  : NVIDIA L40S-4Q\n';

class PlainHost extends TestHost {
  /** The functions are laid out whatever `enabled` says, and show once sriov_numvfs does. */
  constructor({
    ids = '10de:26b9',
    driver = 'nvidia',
    total = 4,
    enabled = 0,
    functionDriver = 'nvidia',
    list = LIST,
  } = {}) {
    super({ simulated: false });
    for (const name of ['module/nvidia_vgpu_vfio', 'class/iommu/dmar0'])
      mkdirSync(this.path(`sys/${name}`), { recursive: true });
    this.tool('usr/bin/nvidia-smi', "echo 'No devices were found'; exit 6");
    const [vendor, device] = ids.split(':');
    const sriov = total !== null && { sriov_totalvfs: total, sriov_numvfs: enabled };
    this.device(GPU, driver, { class: '0x030200', vendor: `0x${vendor}`, device: `0x${device}`, ...sriov });
    for (const [index, address] of FUNCTIONS.slice(0, total ?? 0).entries()) {
      const files = functionDriver === 'nvidia' && {
        'nvidia/creatable_vgpu_types': list,
        'nvidia/current_vgpu_type': 0,
      };
      this.device(address, functionDriver, { class: '0x030200', ...files });
      symlinkSync(`../${GPU}`, this.path(`${PCI}/${address}/physfn`));
      symlinkSync(`../${address}`, this.path(`${PCI}/${GPU}/virtfn${index}`));
    }
  }

  device(address, driver, files) {
    for (const [name, value] of Object.entries(files)) this.write(`${PCI}/${address}/${name}`, `${value}\n`);
    if (driver) symlinkSync(`../../drivers/${driver}`, this.path(`${PCI}/${address}/driver`));
  }

  tool(path, body) {
    this.write(path, `#!/bin/sh\n${body}\n`, 0o755);
    return this;
  }

  manage(body, path = MANAGE) {
    return this.tool(path, `echo "$PPID $*" >>trace\n${body}`);
  }
}

const ENABLE = `echo 4 >"${PCI}/$2/sriov_numvfs"`;
const SET = `gpu set -p ${GPU} 4Q=1`;

test.each([
  ['on the stub', { driver: 'pci-pf-stub' }, 'pci-pf-stub', 'blacklist'],
  ['whose functions are on vfio-pci', { enabled: 4, functionDriver: 'vfio-pci' }, 'on vfio-pci', 'vgpud'],
  ['whose functions have no driver', { enabled: 4, functionDriver: null }, 'on no driver', 'vgpud'],
  ['that is empty and lists nothing', { enabled: 4, list: '' }, 'nvidia-vgpud', 'no room'],
  ['that is a T4 without types', { ids: '10de:1eb8', total: 16 }, 'nvidia-vgpud', 'functions'],
  ['in display mode', { ids: '10de:2230', total: null }, 'displaymodeselector', 'vgpud'],
  ['on an i915 without max_vfs', { ids: '8086:a780', driver: 'i915', total: 0 }, 'i915.max_vfs', 'kvmgt'],
])('a GPU %s gets its own reason from types, set and doctor', async (_, options, reason, wrongAdvice) => {
  const host = new PlainHost(options).manage('');
  for (const words of ['gpu types', `gpu types -p ${GPU}`, SET, 'doctor']) {
    const { stdout, stderr } = await host.run(words);
    expect(stdout + stderr, words).toContain(reason);
    expect(stdout + stderr, words).not.toMatch(new RegExp(`${wrongAdvice}|Trying again|Waiting`));
  }
  expect([host.exists('trace'), host.exists(gpuFile(GPU))]).toEqual([false, false]);
});

test('functions that gim has made are adopted', async () => {
  const host = new PlainHost({ ids: '1002:6929', driver: 'gim', total: 16, enabled: 4, functionDriver: 'vfio-pci' });
  expect([await host.ok(`gpu set -p ${GPU}`), JSON.parse(host.read(gpuFile(GPU))).functions]).toEqual([
    `store ${GPU}\n`,
    4,
  ]);
});

test('a list that cannot be read is passed over for the next', async () => {
  const host = new PlainHost({ enabled: 4 });
  rmSync(host.path(`${PCI}/${FUNCTIONS[0]}/nvidia/creatable_vgpu_types`));
  mkdirSync(host.path(`${PCI}/${FUNCTIONS[0]}/nvidia/creatable_vgpu_types`));
  expect(await host.ok('gpu types')).toContain('L40S-4Q');
});

test.each([LIST, '1150 : NVIDIA L40S-4Q', 'NVIDIA L40S-4Q 1150\n'])('the list %j is understood', async (list) => {
  expect(await new PlainHost({ enabled: 4, list }).ok('gpu types')).toBe(`${GPU}\n  nvidia-1150  NVIDIA L40S-4Q\n`);
});

test("a type's size is its description's, whatever its name says", async () => {
  const host = new PlainHost({ ids: '10de:13f2', total: null });
  const files = { name: 'GRID M60-0B', available_instances: 16, description: 'framebuffer=512M, max_instance=16' };
  for (const [name, text] of Object.entries(files))
    host.write(`sys/class/mdev_bus/${GPU}/mdev_supported_types/nvidia-11/${name}`, `${text}\n`);
  expect(JSON.parse(await host.ok('gpu types --dumpjson'))[0].types).toMatchObject([
    { gigabytes: 0.5, available_instances: 16 },
  ]);
  expect(await host.refused(`gpu set -p ${GPU} 0B=17`)).toContain('has 8 GB');
});

describe('nvidia-smi', () => {
  test('gives the catalogue of a GPU without functions', async () => {
    const host = new PlainHost().manage(ENABLE);
    host.tool(
      'usr/bin/nvidia-smi',
      `[ "$1" = vgpu ] || exit 2; sed s/:41:/:02:/\\;s/:01:/:41:/ ${fixture('nvidia-smi/580/vgpu-s.txt')}`,
    );
    expect(await host.refused(`gpu set -p ${GPU} 16Q=4`)).toContain('3 × NVIDIA L40S-16Q');
    expect(host.exists('trace')).toBe(false);
  });

  test.each([
    ['hangs', 'sleep 100'],
    ['prints nonsense', 'echo "GPU 00000000:41:00.0"; echo "    FB Memory : many"'],
    ['is killed', 'kill -9 $$'],
  ])('is done without if it %s', async (_, body) => {
    const host = new PlainHost({ enabled: 4 }).tool('usr/bin/nvidia-smi', body);
    await host.ok(SET, { env: { MDEVCTL_CALLOUT_TIMEOUT: '0.5' } });
    expect(host.read(`${PCI}/${FUNCTIONS[0]}/nvidia/current_vgpu_type`)).toBe('1150\n');
  });
});

describe('sriov-manage', () => {
  test('is a direct child, is judged by sysfs, and shows in the debug log', async () => {
    const host = new PlainHost().manage(`[ $(wc -l <trace) = 1 ] || { ${ENABLE}; echo odd; exit 3; }`);
    const run = host.run(SET, { env: { MDEVCTL_LOG: 'debug' } });
    const { status, stderr } = await run;
    expect([status, host.read('trace')]).toEqual([0, `${run.child.pid} -e ${GPU}\n`.repeat(2)]);
    expect(stderr).toContain('exit status 3, with stdout "odd\\n"');
    expect(stderr).toContain(`writing "1150\\n" to ${host.path(`${PCI}/${FUNCTIONS[0]}/nvidia/current_vgpu_type`)}`);
  });

  test('is found on the PATH, and named if it is missing', async () => {
    const host = new PlainHost();
    expect(await host.refused(SET)).toMatch(/sriov-manage[^]*host driver/);
    host.manage(ENABLE, 'usr/opt/sriov-manage');
    expect((await host.shell(`PATH=$PWD/usr/opt:$PATH mdevctl ${SET}`)).status).toBe(0);
  });

  test('outlasts a signal, and the limit for scripts', async () => {
    const host = new PlainHost().manage(`${PAUSE}; ${ENABLE}`);
    const run = host.run(SET, { env: { MDEVCTL_CALLOUT_TIMEOUT: '1' } });
    await reached(host);
    run.child.kill();
    await until(() => run.printed.stderr.includes('never interrupted'));
    letGo(host);
    expect([await run, host.read(`${PCI}/${GPU}/sriov_numvfs`)]).toMatchObject([
      { status: 1, stderr: expect.stringContaining('SIGTERM') },
      '4\n',
    ]);
  });

  test('is left running past its own limit, can still print, and is not raced by the next command', async () => {
    const host = new PlainHost().manage(`${PAUSE}; echo late; ${ENABLE}`);
    expect(await host.refused(SET, { env: { MDEVCTL_SRIOV_TIMEOUT: '0.3' } })).toMatch(
      /limit of 0.3 s, and is left running/,
    );
    const next = host.run(SET);
    await until(() => next.printed.stderr.includes('is running'));
    letGo(host);
    expect([(await next).status, host.read('trace').split('\n').length]).toEqual([0, 2]);
  });

  test("is not undone by gpu start, where it is someone's -d", async () => {
    const host = new PlainHost().manage(PAUSE);
    host.write(gpuFile(GPU), { model: '10de:26b9', functions: 4, vgpus: [] });
    const theirs = host.spawn(host.path(MANAGE), ['-d', 'ALL']);
    await reached(host);
    expect(await host.refused('gpu start --wait 100')).toContain('is left alone');
    letGo(host);
    await theirs;
  });

  test('names who has the GPU open when it cannot have the lock', async () => {
    const host = new PlainHost().manage('echo "Cannot obtain unbindLock for $2" >&2; exit 1');
    host.write(gpuFile(GPU), { model: '10de:26b9', functions: 4, vgpus: [] });
    host.write('dev/nvidia0', '');
    const { pid } = await host.hold('/nvidia0');
    expect(await host.refused('gpu start --wait 0')).toContain(`open in process ${pid}`);
  });
});

test.each([SET, 'gpu start'])(
  '`%s` rebinds a GPU that sriov-manage leaves, or has left, on the stub',
  async (words) => {
    const host = new TestHost();
    await host.ok(SET);
    host.reboot();
    host.inject({ fail_strand: 2 });
    await host.runTool('sriov-manage', '-e', GPU);
    const { status, stderr } = await host.run(words);
    expect([status, stderr.match(/has left it on pci-pf-stub/g).length]).toEqual([0, 2]);
  },
);
