import { describe, expect, test } from 'vitest';
import { addGpu, F0, F1, F2, F3, gpuFile, gpuState, statusOf, vgpusOf } from '../support/gpus';
import { A, A10, FLEX, INTEL, L40S, NVIDIA, TestHost, withFsHook } from '../support/host';

const [Q4, Q8] = ['nvidia-1150', 'nvidia-1152'];
const set = (words, gpu = L40S) => `gpu set -p ${gpu} ${words}`;

async function carved(words = '4Q=2', gpu = L40S) {
  const host = new TestHost();
  await host.ok(set(words, gpu));
  return host;
}

/** The command must fail, and leave the vGPUs and the files as they were. */
async function undone(host, words, options) {
  const before = gpuState(host);
  const { status, stderr } = await host.run(words, options);
  expect([status, gpuState(host)], stderr).toEqual([1, before]);
  return stderr;
}

describe.each([
  ['mdev', INTEL, 'i915-GVTg_V5_8=2'],
  ['mdev', NVIDIA, 'T4-2Q=2 --params a=1'],
  ['mdev-per-function', A10, 'A10-8Q=2 --params a=1'],
  ['nvidia-vfio', L40S, 'L40S-4Q=2 --params a=1'],
  ['sriov', FLEX, '--functions 2'],
])('%s on %s', (kind, gpu, words) => {
  test('gives the same vGPUs now and after a reboot', async () => {
    const host = await carved(words, gpu);
    const [listed] = JSON.parse(await host.ok(`gpu list -p ${gpu} --dumpjson`));
    const row = { gpu, start: 'auto', defined: true, running: true };
    expect(listed).toMatchObject({ address: gpu, interface: kind, vgpus: [row, row] });
    const before = gpuState(host);
    host.reboot();
    expect(await statusOf(host)).toMatchObject(listed.vgpus.map(({ id }) => ({ id, gpu, running: false })));
    await host.ok('gpu start');
    expect([gpuState(host), await statusOf(host)]).toEqual([before, listed.vgpus]);
  });

  test('writes nothing the second time', async () => {
    const host = await carved(words, gpu);
    const printed = await host.ok(set(`${words} --prune --dumpjson`, gpu), withFsHook({ log: host.path('log') }));
    expect(JSON.parse(printed)).toEqual({ changed: false, changes: [] });
    expect(host.read('log')).not.toMatch(
      new RegExp(`^(mkdir|rename|unlink|fsync|symlink|write\\w*) ${host.root}|\\.lock`, 'm'),
    );
  });

  test('is forgotten by clear, even while its functions are disabled', async () => {
    const host = await carved(words, gpu);
    host.reboot();
    await host.ok(`gpu clear -p ${gpu}`);
    expect([await statusOf(host), host.exists(gpuFile(gpu)), await host.ok('list -d')]).toEqual([[], false, '']);
  });
});

test('libvirt is shown mediated devices and nothing else, and their scripts run', async () => {
  const host = await carved();
  host.script('s');
  await host.ok(set('--functions 2', FLEX));
  expect([await host.ok('list --dumpjson'), await host.ok('list -d --dumpjson'), host.takeTrace()]).toEqual([
    '[]\n',
    '[]\n',
    [],
  ]);
  await host.ok(set('8Q=1', A10));
  expect(host.takeTrace()).toEqual(['s pre/define', 's post/define/success', 's pre/start', 's post/start/success']);
  expect(await host.ok('list -d')).toMatch(/^\S+ 0000:81:00.4 nvidia-595 auto \(active\)\n$/);
});

test.each([
  ['41:00.0', '1150'],
  ['00000000:41:00.0', 'NVIDIA-1150'],
  ['pci_0000_41_00_0', 'nvidia l40s-4q'],
  ['PCI_0000_41_00_0', 'L40S-4Q'],
])('reads the GPU %s and the type %s', async (gpu, type) => {
  const host = new TestHost();
  await host.ok(['gpu', 'set', '-p', gpu, `${type}=1`]);
  expect(vgpusOf(host)).toEqual({ [F0]: Q4 });
});

test('a second run on a full GPU, which lists no types, knows the name', async () => {
  const host = await carved('48Q=1');
  expect(await host.run(set('L40S-48Q=1'))).toEqual({ status: 0, stdout: '', stderr: '' });
});

test('only adds, and new vGPUs take the parameters of their type', async () => {
  const host = await carved('4Q=2 --params a=1');
  expect((await host.run(set('4Q=1'))).stderr).toContain('--prune removes the surplus');
  await host.ok(set('4Q=3'));
  expect(vgpusOf(host)).toEqual({ [F0]: `${Q4} a=1`, [F1]: `${Q4} a=1`, [F2]: `${Q4} a=1` });
  await host.ok(['gpu', 'set', '-p', L40S, '4Q=3', '--params', '']);
  expect(Object.values(vgpusOf(host))).toEqual([Q4, Q4, Q4]);
});

test.each([
  [L40S, 'L40S-8Q'],
  [A10, 'A10-8Q'],
])('adopts what runs on %s, with its id and parameters', async (gpu, type) => {
  const host = await carved('', gpu);
  const id = (await host.ok(`gpu take -t ${type} --params a=1`)).trim();
  await host.ok(set(`${type}=1`, gpu));
  host.reboot();
  await host.ok('gpu start');
  expect(vgpusOf(host)).toEqual({ [id]: expect.stringMatching(/ a=1$/) });
});

test('--dry-run changes nothing, and says what it could not check', async () => {
  const host = new TestHost();
  const dryRun = async (words) => {
    const before = host.snapshot();
    const { status, stdout, stderr } = await host.run(set(`${words} --dry-run --dumpjson`));
    expect([status, host.snapshot()]).toEqual([0, before]);
    return [
      JSON.parse(stdout)
        .changes.map(({ action }) => action)
        .join(' '),
      stderr,
    ];
  };
  expect(await dryRun('4Q=1')).toEqual(['enable start store', '']);
  host.inject({ fail_smi: 1000 });
  expect(await dryRun('4Q=1')).toEqual([
    'enable store',
    expect.stringMatching(/could not check the types 4Q.*nvidia-smi/),
  ]);
  await host.ok(set(''));
  expect(await dryRun('24Q=3')).toEqual([
    'start start start store',
    expect.stringContaining('could not check the room'),
  ]);
  await host.ok(set('4Q=1'));
  expect(await dryRun('8Q=1 --prune')).toEqual(['stop store', expect.stringContaining('could not check the types 8Q')]);
});

describe('--prune', () => {
  test.each([0, 1000])('replaces a type on a full GPU, with %i calls of nvidia-smi failing', async (fail_smi) => {
    const host = await carved('4Q=12');
    host.inject({ fail_smi });
    await host.ok(set('8Q=2 --prune'));
    expect(vgpusOf(host)).toEqual({ [F0]: Q8, [F1]: Q8 });
  });

  test('keeps those that VMs hold', async () => {
    const host = await carved('4Q=4');
    await host.hold(F2, 'desk-7');
    await host.ok(set('4Q=2 --prune'));
    expect(Object.keys(vgpusOf(host))).toEqual([F0, F2]);
  });

  test('gives back the ids of vGPUs whose name nothing told', async () => {
    const host = await carved('24Q=2 --params a=1');
    await host.ok(`gpu release ${F0} --undefine`);
    await host.ok('gpu take -t L40S-24Q');
    await host.shell(`rm -r run/mdevctl-types etc/mdevctl`);
    host.inject({ fail_smi: 1000 });
    expect(await host.refused(set('24Q=2'))).toContain('an id such as');
    await host.ok(set('24Q=2 --prune'));
    expect(vgpusOf(host)).toEqual({ [F0]: 'nvidia-1155', [F1]: 'nvidia-1155 a=1' });
  });

  test('puts the stored type back where another has taken its function', async () => {
    const host = await carved('');
    await host.ok('gpu take -t L40S-4A');
    host.write(gpuFile(L40S), { model: '10de:26b9', functions: 32, vgpus: [{ function: F0, type: Q4 }] });
    expect(await host.refused(set('4Q=1'))).toContain('runs in the place of');
    await host.ok(set('4Q=1 --prune'));
    expect(vgpusOf(host)).toEqual({ [F0]: Q4 });
  });

  test('replaces definitions after the interface has changed', async () => {
    const host = await carved('');
    host.store(A, F0, { mdev_type: Q4, start: 'auto' });
    expect(await host.refused('gpu start')).toContain('--prune');
    expect(await host.refused(set('4Q=1'))).toContain('--prune');
    await host.ok(set('4Q=1 --prune'));
    expect([vgpusOf(host), host.stored(A, F0)]).toEqual([{ [F0]: Q4 }, undefined]);
  });
});

describe('--mixed', () => {
  test.each([
    [L40S, '4Q=2 24Q=1'],
    [A10, '4Q=2 8Q=1'],
  ])('holds on %s after a reboot, largest first', async (gpu, words) => {
    const host = await carved(`${words} --mixed`, gpu);
    const rows = await statusOf(host);
    expect(rows.map(({ name }) => name.split('-')[1])).toEqual([words.slice(5, -2), '4Q', '4Q']);
    host.reboot();
    await host.ok('gpu start');
    expect(await statusOf(host)).toEqual(rows);
  });

  test('is set by autostart, if that comes first', async () => {
    const host = await carved('4Q=1 8Q=1 --mixed', A10);
    const rows = await statusOf(host);
    host.reboot();
    await host.runTool('sriov-manage', '-e', A10);
    for (const { parent } of rows) await host.ok(`start-parent-mdevs ${parent} --wait 0`);
    expect(await statusOf(host)).toEqual(rows);
  });

  test('needs --restart to stop vGPUs for a moment, and they keep their ids and parameters', async () => {
    const host = await carved('4Q=2 --params a=1');
    expect(await host.refused(set('4Q=2 8Q=1 --mixed'))).toContain('--restart');
    await host.ok(set('8Q=1 --mixed --restart'));
    expect(vgpusOf(host)).toEqual({ [F0]: `${Q4} a=1`, [F1]: `${Q4} a=1`, [F2]: Q8 });
  });
});

test.each([
  [set('8Q=1 --prune'), F1],
  [set('4Q=2 --params b=2'), F1],
  [set('4Q=2 8Q=1 --mixed --prune'), F1],
  ['gpu clear --all', F1],
  [set('--functions 3', FLEX), '0000:c1:00.2'],
])('`%s` never touches a vGPU under a VM, and names the VM', async (words, id) => {
  const host = await carved();
  await host.ok(set('--functions 2', FLEX));
  await host.hold(id, 'guest=desk-7,debug-threads=on');
  expect(await host.refused(words)).toMatch(new RegExp(`${id} is in use by process \\d+ \\(bash, VM desk-7\\)`));
});

test.each([
  [set('4Q=-1'), 2, 'a whole number or max'],
  [set('--functions 0', FLEX), 2, '--disable'],
  [set('--mixed --mig'), 2, 'cannot be used'],
  [set('--bind i915', FLEX), 2, 'vfio-pci or host'],
  [set('--bind host'), 1, 'Intel and AMD'],
  [set('--mig'), 1, 'has no MIG mode'],
  [set('8Q=7'), 1, 'The most that would fit is 6 × NVIDIA L40S-8Q'],
  [set('16Q=1 8Q=4 --mixed'), 1, '1 × NVIDIA L40S-16Q and 3 × NVIDIA L40S-8Q'],
  ['gpu set --all 5Q=1', 1, 'does not offer the type "5Q"'],
  ['gpu set --all L40S-4Q=1 5Q=1', 1, 'no GPU offers the type "5Q"'],
  [set('4Q=99999999999999999999'), 2, 'limit'],
  [set('4Q'), 2, 'not TYPE=COUNT'],
  [`gpu set --all ${L40S}`, 2, `-p ${L40S}`],
  [set('--params a=1'), 2, 'needs a TYPE=COUNT'],
  [set('--all'), 2, 'cannot be used'],
  [set('4Q=1', '../x'), 2, 'not the PCI address'],
  [set('4Q=33'), 1, '32 functions'],
  [set('4Q=1 1150=2'), 1, 'the same type'],
  [set('4Q=1 8Q=1'), 1, '--mixed'],
  [set('5Q=1'), 1, 'NVIDIA L40S-4Q'],
  [set(`4Q=1 --params ${'x'.repeat(1024)}`), 1, 'limit'],
  [set('--functions 4'), 1, 'all or none'],
  [set('4Q=1', F0), 1, `function of the GPU ${L40S}`],
  [set('4Q=1', '0000:42:00.0'), 1, L40S],
  [set('4Q=1', FLEX), 1, '--functions'],
  [set('--functions 8', FLEX), 1, '7 functions'],
  [set('--mixed', INTEL), 1, 'NVIDIA'],
  [set('16Q=2', NVIDIA), 1, 'fit is 1 × GRID T4-16Q'],
  [set('L40S-4Q=1', `${L40S},${NVIDIA}`), 1, `${NVIDIA} does not offer`],
])('`%s` is refused before anything changes', async (words, status, message) => {
  const host = await carved('');
  const before = host.snapshot();
  expect(await host.run(words)).toEqual({ status, stdout: '', stderr: expect.stringContaining(message) });
  expect(host.snapshot()).toEqual(before);
});

describe('all or nothing', () => {
  const OTHER = '0000:42:00.0';

  test.each([0, 1, 2, 3])('across GPUs, when creation %i fails', async (after) => {
    const host = new TestHost();
    addGpu(host, OTHER);
    await host.ok(set('4Q=2 --params a=1', `${L40S},${OTHER}`));
    // The second refusal meets the undoing.
    host.inject({ fail_set_after: after, fail_set: 2, fail_clear: 1 });
    expect(await undone(host, set('8Q=2 --prune', `${L40S},${OTHER}`))).toMatch(/dmesg[^]*the host is as it was/);
  });

  test('for a name that, without nvidia-smi, turns out not to exist', async () => {
    const host = await carved();
    host.inject({ fail_smi: 1000 });
    expect(await undone(host, set('5Q=1 --prune'))).toContain('does not offer');
  });

  test('for a veto, and the definitions go back whatever the script says', async () => {
    const host = await carved('8Q=2 --params a=1', A10);
    host.script('s', { 'pre/define': 'exit 1' });
    await undone(host, set('4Q=2 --prune', A10));
  });

  test('for a file that cannot be written, and the number of functions goes back', async () => {
    const host = await carved('--functions 2', FLEX);
    await undone(host, set('--functions 5', FLEX), withFsHook({ match: '^rename .*gpus.d', at: 1, error: 'ENOSPC' }));
    expect(await statusOf(host)).toHaveLength(2);
  });

  test('but for the functions, which stay enabled', async () => {
    const host = new TestHost();
    host.inject({ fail_lock: 2, fail_silent: 1, fail_set_after: 2, fail_set: 1 });
    expect(await undone(host, set('4Q=3'))).toMatch(/Trying again.*unbindLock[^]*functions stay enabled/);
    expect(host.read(`sys/bus/pci/devices/${L40S}/sriov_numvfs`)).toBe('32\n');
  });

  const RESHAPE = set('4Q=1 8Q=2 --mixed --prune --params b=2');
  const CHANGES = '^(rename|unlink) .*(/nvidia$|vgpu_params|gpus.d|starting)';

  test('for a signal at any change', async () => {
    const host = await carved('4Q=2 --params a=1');
    const before = gpuState(host);
    let at = 1;
    for (; (await host.run(RESHAPE, withFsHook({ match: CHANGES, at, signal: 'SIGTERM' }))).status !== 0; at++) {
      expect(gpuState(host)).toEqual(before);
    }
    expect(at).toBeGreaterThan(8);
  });

  test.each([
    [RESHAPE, { [F0]: `${Q4} b=2`, [F1]: `${Q8} b=2`, [F2]: `${Q8} b=2` }],
    [set('4Q=4'), Object.fromEntries([F0, F1, F2, F3].map((id) => [id, `${Q4} a=1`]))],
  ])('after SIGKILL at any change, `%s` finishes the job', async (words, vgpus) => {
    let at = 1;
    for (; ; at++) {
      const host = await carved('4Q=2 --params a=1');
      if ((await host.run(words, withFsHook({ match: CHANGES, at, signal: 'SIGKILL' }))).status === 0) break;
      await host.ok(words);
      expect(vgpusOf(host)).toEqual(vgpus);
      host.reboot();
      await host.ok('gpu start');
      expect(vgpusOf(host)).toEqual(vgpus);
    }
    expect(at).toBeGreaterThan(6);
  });
});
