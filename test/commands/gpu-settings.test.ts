/** The settings of `gpu set`, on the simulated drivers. What is in effect is read from those, and not from the program. */
import { cpSync, readlinkSync, rmSync } from 'node:fs';
import { release } from 'node:os';
import { basename } from 'node:path';
import { describe, expect, test } from 'vitest';
import { SimulatedCard } from '../../src/sandbox/card';
import { SysfsPaths } from '../../src/sysfs/paths';
import { callsOf, F0, F1, gpuFile, vgpusOf } from '../support/gpus';
import { fixture, L40S as GPU, TestHost, treeOf, withFsHook } from '../support/host';
import { runInProcess } from '../support/in-process';

const PF = `sys/bus/pci/devices/${GPU}`;
const [VF1, VF2] = ['0000:41:00.1', '0000:41:00.2'];
const ALIASES = `lib/modules/${release()}/modules.alias`;
const SET = `gpu set -p ${GPU}`;

class Host extends TestHost {
  constructor(...cards) {
    super({ cards });
  }

  do(words) {
    return runInProcess(this.root, words.split(' '));
  }

  async ok(words) {
    const { status, stdout, stderr } = await this.do(words);
    if (status !== 0) throw new Error(`mdevctl ${words} ended with ${status}: ${stderr}`);
    return stdout;
  }

  /** It must exit 1, and leave the drivers and what is stored as they were. */
  async fails(words) {
    const state = () =>
      ['etc', 'sys/devices'].map((name) => this.exists(name) && treeOf(this.path(name), /\/\.(\d+|own)$/));
    const before = state();
    const { status, stderr } = await this.do(words);
    expect([status, state()], stderr).toEqual([1, before]);
    return stderr;
  }

  async listed() {
    return JSON.parse(await this.ok('gpu list --dumpjson'))[0];
  }

  profiles(file) {
    return [1, 2, 3, 4].map((number) => this.read(`${PF}/sriov_admin/vf${number}/profile/${file}`).trim());
  }

  gigabytes() {
    return this.profiles('vram_quota').map((bytes) => bytes / 2 ** 30);
  }

  driverOf(address) {
    return basename(readlinkSync(this.path(`sys/bus/pci/devices/${address}/driver`)));
  }

  card(address = GPU) {
    return SimulatedCard.at(new SysfsPaths(this.root), address);
  }

  scheduler(address = GPU) {
    return this.card(address).nvidia.state.scheduler;
  }
}

test.each([
  '--memory 0',
  '--memory 0G',
  '--memory=-4G',
  '--memory 4X',
  '--memory 4G,',
  '--memory 4G,2G --functions 3',
  '--time-slice 1.5',
  '--preempt-timeout 9999999',
  '--scheduler fair',
])('%s is a usage error', async (words) => {
  expect((await new Host('B60').do(`${SET} ${words}`)).status).toBe(2);
});

describe('xe', () => {
  const ALL = '--memory 12G,6GB,4096MiB --time-slice 25 --preempt-timeout 50 --scheduler fixed-share --bind vfio-pci';

  function expectAll(host) {
    expect(host.gigabytes()).toEqual([12, 6, 4, 0]);
    expect(host.profiles('exec_quantum_ms').slice(0, 3)).toEqual(['25', '25', '25']);
    expect(host.profiles('preempt_timeout_us').slice(0, 3)).toEqual(['50000', '50000', '50000']);
    expect([host.profiles('sched_priority')[2], host.driverOf(VF1)]).toEqual(['low [normal]', 'xe-vfio-pci']);
  }

  test('all are set as the dry run says, stay, come back after a boot, and reach another host by an export', async () => {
    const host = new Host('B60');
    host.card().xe.write('sriov_admin/vf4/profile/vram_quota', String(20 * 2 ** 30));
    expect(await host.ok(`${SET} ${ALL} --dry-run`)).toBe(await host.ok(`${SET} ${ALL}`));
    expectAll(host);
    expect([await host.ok(`${SET} ${ALL}`), await host.ok(SET)]).toEqual(['', '']);
    host.reboot();
    expect(await host.listed()).toMatchObject({ as_stored: false, memory: { total_mib: 24480, free_mib: 1792 } });
    await host.ok('gpu start');
    expectAll(host);
    expect(await host.listed()).toMatchObject({
      as_stored: true,
      time_slice_ms: 25,
      vgpus: [{ memory_mib: 12288 }, {}, {}],
    });

    const other = new Host('B60');
    const file = other.write('host.json', await host.ok('export'));
    await other.ok(`apply ${file}`);
    expectAll(other);
    await other.ok(`apply --check ${file}`);
  });

  test('another number of functions keeps them, and a size that the driver rounds up counts as set', async () => {
    const host = new Host('B60');
    await host.ok(`${SET} --memory 1023M,1023M --time-slice 25 --scheduler fixed-share`);
    await host.ok(`${SET} --functions 3`);
    expect([host.gigabytes(), host.profiles('exec_quantum_ms')]).toEqual([
      [1, 1, 1, 0],
      ['25', '25', '25', '0'],
    ]);
    expect(await host.listed()).toMatchObject({ as_stored: true, scheduler: 'fixed-share' });
  });

  test('memory needs --restart and is never taken from a VM, under which the time slice changes', async () => {
    const host = new Host('B60');
    await host.ok(`${SET} --memory 8G,4G`);
    expect(await host.fails(`${SET} --functions 3`)).toContain('--memory');
    expect(await host.fails(`${SET} --memory 4G,16G`)).toContain('--restart');
    await host.ok(`${SET} --memory 4G,16G --restart`);
    await host.hold(VF2, 'desk-7');
    for (const words of [`${SET} --memory 2G --restart`, 'gpu clear --all'])
      expect(await host.fails(words)).toContain('desk-7');
    await host.ok(`${SET} --time-slice 40`);
    expect([host.gigabytes(), host.profiles('exec_quantum_ms')[1]]).toEqual([[4, 16, 0, 0], '40']);
  });

  test.each([
    ['a quota is refused', { fail_quota_after: 2, fail_quota: 1 }, '--memory 2G,2G,2G', 'i/o error'],
    ['the driver clamps a value', {}, '--memory 2G --time-slice 200000', 'but shows 100000'],
    ['there is no room', {}, '--memory 12G,12G', 'The most that would fit is 12160M each'],
    ['there is no room, and no debugfs to tell', 'sys/kernel/debug', '--memory 12G,12G', 'no room for 12G'],
  ])('all is put back when %s', async (_, faults, words, cause) => {
    const host = new Host('B60');
    await host.ok(`${SET} --memory 8G,4G --time-slice 25 --scheduler fixed-share --bind vfio-pci`);
    if (typeof faults === 'string') rmSync(host.path(faults), { recursive: true });
    else host.inject(faults);
    expect(await host.fails(`${SET} ${words} --restart`)).toContain(cause);
  });

  test('ENOMEM is final, has its true reason in doctor too, and leaves no quota behind', async () => {
    const host = new Host('B60');
    host.inject({ no_mmio: 1 });
    expect(await host.fails(`${SET} --memory 8G,4G`)).toContain('MMIO');
    expect(await host.ok('doctor')).toContain('pci=realloc');
    host.inject({ no_mmio: 0 });
    await host.ok(`${SET} --memory 8G,4G`);
  });

  test('an older kernel refuses what it lacks, and at boot brings up the rest', async () => {
    const host = new Host('B60');
    await host.ok(`${SET} --memory 8G,4G --time-slice 25`);
    host.inject({ no_quota: 1 });
    host.reboot();
    expect(await host.fails(`${SET} --memory 2G`)).toContain('Linux 7.1');
    expect((await host.do('gpu start')).status).toBe(1);
    expect(await host.listed()).toMatchObject({ as_stored: false, functions: { enabled: 2 }, time_slice_ms: 25 });
  });

  test('gpu start mends what someone has changed', async () => {
    const host = new Host('B60');
    await host.ok(`${SET} ${ALL}`);
    for (const file of ['vram_quota', 'exec_quantum_ms']) {
      host.card().xe.write(`sriov_admin/vf2/profile/${file}`, '2');
      expect((await host.listed()).as_stored).toBe(false);
      await host.ok('gpu start');
      expectAll(host);
    }
  });

  test.each([0, 1])('gpu clear gives them back to the driver, with old_split=%i', async (old_split) => {
    const [host, plain] = [new Host('B60'), new Host('B60')];
    for (const each of [host, plain]) each.inject({ old_split });
    await host.ok(`${SET} ${ALL}`);
    await host.ok('gpu clear --all');
    await plain.ok(`${SET} --functions 3`);
    const admin = (each) => treeOf(each.path(`${PF}/sriov_admin`));
    expect([admin(host), host.driverOf(VF1)]).toEqual([admin(plain), 'xe-vfio-pci']);
  });

  test("doctor warns where the driver's own split wastes memory, and its fix mends that", async () => {
    const host = new Host('B60');
    await host.ok(`${SET} --functions 2`);
    const findings = async () => JSON.parse(await host.ok('doctor --dumpjson')).findings;
    const [finding] = await findings();
    expect(finding.check).toBe('gpu-memory-unused');
    await host.ok(finding.fix.replace('mdevctl ', ''));
    expect([await findings(), host.gigabytes()]).toEqual([[], [11, 11, 0, 0]]);
  });

  test('a kernel without the variant driver gets plain vfio-pci, where the functions stay once it has one', async () => {
    const host = new Host('B60');
    const aliases = host.read(ALIASES);
    host.write(ALIASES, aliases.replace(/.*xe_vfio_pci\n/, ''));
    await host.ok(`${SET} --memory 2G,2G --bind vfio-pci`);
    host.write(ALIASES, aliases);
    await host.fails(`${SET} --functions 3 --time-slice 200000`);
    expect([await host.ok(SET), host.driverOf(VF1)]).toEqual(['', 'vfio-pci']);
    await host.ok(`${SET} --bind host`);
    await host.ok(`${SET} --bind vfio-pci`);
    expect(host.driverOf(VF1)).toBe('xe-vfio-pci');
  });
});

describe("NVIDIA's scheduler", () => {
  const FIXED = { policy: 3, sliceNs: 5_000_000 };

  test.each(['L40S', 'A10', 'T4'])('on the %s it is set before the vGPUs, at every boot', async (card) => {
    const host = new Host(card);
    const words = `${SET} ${card === 'T4' ? '2Q' : '8Q'}=2 --scheduler fixed-share --time-slice 5`;
    await host.ok(words);
    expect([host.scheduler(), await host.ok(words)]).toEqual([FIXED, '']);
    host.reboot();
    await host.ok(card === 'T4' ? `start-parent-mdevs ${GPU}` : 'gpu start');
    expect([host.scheduler(), Object.keys(vgpusOf(host)).length]).toEqual([FIXED, 2]);
    expect(await host.listed()).toMatchObject({ as_stored: true, scheduler: 'fixed-share', time_slice_ms: 5 });
    await host.ok('wait --timeout 0');
  });

  test('a pool is up once it has its scheduler, which its first vGPU does not get ahead of', async () => {
    const host = new Host('L40S');
    await host.ok(`${SET} --scheduler equal-share`);
    await host.ok('wait --timeout 0');
    await host.runTool('nvidia-smi', 'vgpu', 'set-scheduler-state', '-p', '1');
    expect((await host.do('wait --timeout 0')).status).toBe(1);
    await host.ok('gpu take -t 8Q');
    expect(host.scheduler()).toEqual({ policy: 2 });
  });

  test('a change beside vGPUs needs --restart, keeps their ids, and is refused under a VM', async () => {
    const host = new Host('L40S');
    await host.ok(`${SET} 8Q=2 --scheduler equal-share --time-slice 10`);
    const vgpus = vgpusOf(host);
    expect(await host.fails(`${SET} --time-slice 5`)).toContain('--restart');
    await host.ok(`${SET} --scheduler fixed-share --time-slice 5 --restart`);
    expect([host.scheduler(), vgpusOf(host)]).toEqual([FIXED, vgpus]);
    await host.ok(`${SET} --scheduler best-effort --restart`);
    expect(JSON.parse(host.read(gpuFile(GPU))).settings).toEqual({ scheduler: 'best-effort' });
    await host.hold(F1, 'desk-7');
    expect(await host.fails(`${SET} --scheduler equal-share --restart`)).toContain('desk-7');
  });

  test.each([
    ['L40S', '--mixed --scheduler fixed-share', 'mixed-size mode'],
    ['L40S', '--time-slice 5', 'best-effort'],
    ['L40S', '--scheduler equal-share --time-slice 31', 'from 1 ms to 30 ms'],
    ['L40S', '--memory 4G', 'xe'],
    ['A100', '3-20C=1 --scheduler equal-share', 'MIG'],
    ['B60', '--scheduler equal-share', 'NVIDIA'],
    ['Intel', '--time-slice 5', 'xe'],
  ])('the %s refuses %s before any change', async (card, words, cause) => {
    expect(await new Host(card).fails(`${SET} ${words}`)).toContain(cause);
  });

  test('fixed share and mixed mode take turns in one command', async () => {
    const host = new Host('L40S');
    await host.ok(`${SET} 8Q=1 --scheduler fixed-share`);
    await host.ok(`${SET} --mixed --scheduler equal-share --restart`);
    await host.ok(`${SET} --one-size --scheduler fixed-share --restart`);
    expect(await host.listed()).toMatchObject({ as_stored: true, mode: 'one-size', scheduler: 'fixed-share' });
  });

  test.each([
    ['--scheduler equal-share', { fail_scheduler: 1 }],
    ['--time-slice 6', { fail_scheduler: 1 }],
    ['--time-slice 6', { fail_set_after: 1, fail_set: 1 }],
  ])('%s on two GPUs is undone after %j', async (words, faults) => {
    const host = new Host('L40S', 'L40S');
    await host.ok('gpu set --all 8Q=1 --scheduler fixed-share --time-slice 5');
    host.inject(faults);
    await host.fails(`gpu set --all ${words} --restart`);
    expect(await host.listed()).toMatchObject({ as_stored: true });
  });

  test("gpu clear gives back the site's own default", async () => {
    const host = new Host('L40S');
    await host.ok(SET);
    await host.runTool('nvidia-smi', 'vgpu', 'set-scheduler-state', '-p', '2');
    await host.ok(`${SET} 8Q=1 --scheduler fixed-share --time-slice 5`);
    await host.ok('gpu clear --all');
    expect(host.scheduler()).toEqual({ policy: 2 });
  });

  test('without the tool it is neither changed nor taken for right, and vGPUs can still be added', async () => {
    const host = new Host('L40S');
    await host.ok(`${SET} 8Q=1 --scheduler equal-share`);
    const file = host.write('host.json', await host.ok('export'));
    host.inject({ fail_smi: 99 });
    expect(await host.fails(`${SET} --scheduler fixed-share --restart`)).toContain('without nvidia-smi');
    expect([(await host.do(`apply --check ${file}`)).status, (await host.listed()).as_stored]).toEqual([1, null]);
    await host.ok(`${SET} 8Q=2`);
    expect(Object.keys(vgpusOf(host))).toEqual([F0, F1]);
  });

  test('GPUs share the calls for it, and one for which none is named costs none', async () => {
    const host = new Host('L40S', 'L40S', 'L40S', 'A100');
    const calls = async (words) =>
      (await callsOf(host, 'nvidia-smi', words)).filter((call) => /-ss|-sc|scheduler/.test(call));
    expect(await calls('gpu set --all 8Q=1 3-20C=1')).toEqual([]);
    host.reboot();
    expect(await calls('gpu start')).toEqual([]);
    expect(await calls('gpu set --all 8Q=1 --scheduler equal-share --time-slice 5 --restart')).toHaveLength(4);
  });
});

test.each(['', ' --disable'])('after gpu stop%s, nothing is set until gpu start brings all back', async (option) => {
  const host = new Host('B60', 'L40S');
  await host.ok(`${SET} --memory 8G,4G --time-slice 25`);
  await host.ok('gpu set -p 42:00.0 8Q=2 --scheduler equal-share --time-slice 5');
  await host.ok(`gpu stop --all${option}`);
  for (const gpu of [GPU, '42:00.0'])
    expect(await host.fails(`gpu set -p ${gpu} --time-slice 6`)).toContain('gpu start');
  await host.ok('gpu start');
  expect([host.gigabytes(), host.profiles('exec_quantum_ms')[1], host.scheduler('0000:42:00.0')]).toEqual([
    [8, 4, 0, 0],
    '25',
    { policy: 2, sliceNs: 5_000_000 },
  ]);
});

describe('files', () => {
  test('all that release 1.7 stored comes up, and stays as it is', async () => {
    const host = new Host('B60', 'L40S', 'A10');
    cpSync(fixture('hosts/release-1.7'), host.root, { recursive: true });
    await host.ok('gpu start');
    expect([host.gigabytes(), host.scheduler('0000:42:00.0'), host.scheduler('0000:43:00.0')]).toEqual([
      [12, 6, 4, 0],
      { policy: 3, sliceNs: 5_000_000 },
      { policy: 2 },
    ]);
    expect(await host.ok('gpu set --all')).toBe('');
  });

  test('keys that someone added to an older format stay theirs', async () => {
    const host = new Host('L40S');
    await host.ok(SET);
    const stored = JSON.parse(host.read(gpuFile(GPU)));
    host.write(gpuFile(GPU), { ...stored, settings: 'see the wiki', scheduler: 'slurm' });
    expect(await host.do(`${SET} 8Q=1`)).toMatchObject({ status: 0, stderr: '' });
    expect(await host.fails(`${SET} --scheduler equal-share --restart`)).toContain('Rename');
    host.write(gpuFile(GPU), { ...stored, scheduler: 'slurm' });
    await host.ok(`${SET} --scheduler equal-share --restart`);
    expect(JSON.parse(host.read(gpuFile(GPU)))).toMatchObject({ format: 3, scheduler: 'slurm' });
  });
});

// A real write is whole or not made, so the kill comes only where the simulated driver is between two writes.
test.each([
  ['B60', '--memory 4G,4G', '--memory 12G,6G,4G --time-slice 25 --bind vfio-pci --restart', 'drivers_autoprobe'],
  ['L40S', '8Q=2', '--scheduler equal-share --time-slice 10 --restart', '/nvidia$|\\.state$'],
])('after SIGKILL at any change on the %s, the same command finishes the job', async (card, first, second, writes) => {
  const outcome = async (host) => ({ ...(await host.listed()), file: host.read(gpuFile(GPU)) });
  const begun = async () => {
    const host = new Host(card);
    await host.ok(`${SET} ${first}`);
    return host;
  };
  const undisturbed = await begun();
  await undisturbed.ok(`${SET} ${second}`);
  const expected = await outcome(undisturbed);
  const match = `^rename .*(${writes}|gpus.d)`;
  let at = 1;
  for (; ; at++) {
    const host = await begun();
    if ((await host.run(`${SET} ${second}`, withFsHook({ match, at, signal: 'SIGKILL' }))).status === 0) break;
    await host.ok(`${SET} ${second}`);
    expect([at, await outcome(host)]).toEqual([at, expected]);
  }
  expect(at).toBeGreaterThan(3);
});
