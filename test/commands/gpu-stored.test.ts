import { copyFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { driverState, F0, F1, gpuFile, gpuState, listedGpu, statusOf, vgpusOf } from '../support/gpus';
import { A, A10, FLEX, L40S, NVIDIA, TestHost } from '../support/host';

async function carved(words, gpu = L40S, options = {}) {
  const host = new TestHost(options);
  await host.ok(`gpu set -p ${gpu} ${words}`);
  return host;
}

const edit = (host, gpu, from, to) => host.write(gpuFile(gpu), host.read(gpuFile(gpu)).replaceAll(from, to));

test.each([
  ['nothing', L40S, '4Q=2 --mixed', () => {}, 'as stored'],
  ['a stopped vGPU', A10, '4Q=2', (host) => host.ok(`stop -u ${host.running()[0]}`), 'mended'],
  ['parameters', L40S, '4Q=2 --params a=1', (host) => edit(host, L40S, 'a=1', 'a=2'), 'mended'],
  [
    "an mdev's parameters",
    NVIDIA,
    '2Q=1',
    (host) => host.write(`sys/bus/mdev/devices/${host.running()[0]}/nvidia/vgpu_params`, 'a=1'),
    'mended',
  ],
  ["a pool's mode", L40S, '--mixed', (host) => host.runTool('nvidia-smi', 'vgpu', '-shm', '0', '-i', L40S), 'mended'],
  ["a pool's functions", L40S, '', (host) => host.runTool('sriov-manage', '-d', L40S), 'mended'],
  ['a binding', FLEX, '--bind host', (host) => edit(host, FLEX, 'host', 'vfio-pci'), 'mended'],
  ['the mode under vGPUs', L40S, '4Q=1', (host) => edit(host, L40S, 'false', 'true'), 'stuck'],
  ['the model', L40S, '4Q=1', (host) => edit(host, L40S, '26b9', '2235'), 'stuck'],
  ['the file', L40S, '4Q=1', (host) => host.write(gpuFile(L40S), '{'), 'stuck'],
  ['a definition', NVIDIA, '2Q=1', (host) => host.store(A, NVIDIA, '{'), 'stuck'],
])('start, wait, doctor and list agree where %s has changed', async (_, gpu, words, change, expected) => {
  const host = await carved(words, gpu);
  await change(host);
  const verdicts = async () => [
    (await listedGpu(host, gpu)).as_stored,
    (await host.run('wait --timeout 0')).status === 0,
    !JSON.parse((await host.run('doctor --dumpjson')).stdout).findings.some(({ subject }) => subject.includes(gpu)),
  ];
  expect(await verdicts()).toEqual(Array(3).fill(expected === 'as stored'));
  expect((await host.run('gpu start')).status).toBe(expected === 'stuck' ? 1 : 0);
  expect(await verdicts()).toEqual(Array(3).fill(expected !== 'stuck'));
});

test.each([
  ['T4', '2Q=2', false],
  ['A10', '4Q=2', false],
  ['A10', '4Q=2', true],
  ['L40S', '4Q=2', false],
])("a copy of a %s's file gives no claim on its %s (rebooted: %s)", async (card, words, reboots) => {
  const host = await carved(words, L40S, { cards: [card, card] });
  if (reboots) host.reboot();
  const before = gpuState(host);
  copyFileSync(host.path(gpuFile(L40S)), host.path(gpuFile('0000:42:00.0')));
  expect(await statusOf(host)).toHaveLength(2);
  expect(await host.refused('gpu set -p 42:00.0')).toContain('which that GPU does not have');
  await host.ok('gpu clear -p 42:00.0');
  expect(gpuState(host)).toEqual(before);
});

test.each([
  ['L40S', 'A100', '8Q=2', 'A100-5C=3'],
  ['A10', 'A30', '8Q=2', 'A30-6C=3'],
])('when a %s has become an %s, --prune uses the old ids again', async (old, card, initial, wanted) => {
  const host = await carved(initial, L40S, { cards: [old] });
  const ids = Object.keys(vgpusOf(host));
  host.cards = [card];
  host.reboot();
  await host.ok(`gpu set -p ${L40S} ${wanted} --prune`);
  expect(Object.keys(vgpusOf(host))).toEqual(expect.arrayContaining(ids));
  expect((await statusOf(host)).map(({ running }) => running)).toEqual([true, true, true]);
});

test("the driver's name for a type wins over the stored one", async () => {
  const host = await carved('4Q=1');
  edit(host, L40S, 'L40S-4Q', 'L40S-8Q');
  expect(await statusOf(host)).toMatchObject([{ name: 'NVIDIA L40S-4Q' }]);
  await host.ok(`gpu set -p ${L40S} 8Q=1 --prune`);
  expect(vgpusOf(host)).toEqual({ [F0]: 'nvidia-1152' });
});

test('a vGPU whose parameters hold a tab is adopted into a file that can be read', async () => {
  const host = await carved('');
  await host.ok('gpu take -t L40S-4Q --params a=1');
  host.write(`sys/bus/pci/devices/${F0}/nvidia/vgpu_params`, 'a=1,\tb=2\n');
  await host.ok(`gpu set -p ${L40S} 4Q=1`);
  host.reboot();
  await host.ok('gpu start');
  expect(vgpusOf(host)).toEqual({ [F0]: 'nvidia-1150 a=1,\tb=2' });
});

test.each(['clear --all', 'set --all 4Q=2'])('`gpu %s` does the others past a bad file, and exits 1', async (words) => {
  const host = await carved('4Q=1');
  const path = host.write(gpuFile(A10), '{');
  expect(await host.run(`gpu ${words}`)).toMatchObject({ status: 1, stderr: expect.stringContaining(path) });
  expect([Object.keys(vgpusOf(host)), host.read(gpuFile(A10))]).toEqual([words.startsWith('set') ? [F0, F1] : [], '{']);
});

test('--all gives each GPU the types that it has', async () => {
  const host = new TestHost();
  await host.ok('gpu set --all L40S-24Q=max T4-16Q=1');
  expect((await statusOf(host)).map(({ gpu }) => gpu)).toEqual([NVIDIA, L40S, L40S]);
  expect([(await listedGpu(host, A10)).functions.enabled, host.exists(gpuFile(FLEX))]).toEqual([0, false]);
});

test('an undo has one limit for all its retries, and says what it could not put back', async () => {
  const host = await carved('4Q=12');
  host.inject({ fail_set: 1000 });
  const { stderr } = await host.run(`gpu set -p ${L40S} 8Q=1 --prune`);
  expect(stderr).toMatch(/12 changes could not be undone: stop 0000:41:00.4 .* stop 0000:41:01.7/);
  // The pauses allow a dozen tries in 15 s. A limit for each vGPU would allow over a hundred.
  expect(1000 - Number(host.read('faults/fail_set'))).toBeLessThan(30);
});

test('a mode that the tool only claims to have set is no success, nor is one that the driver lacks', async () => {
  const host = await carved('');
  host.inject({ fail_mixed: 1 });
  expect(await host.refused(`gpu set -p ${L40S} --mixed`)).toContain('Not Supported');
  host.inject({ smi: 535 });
  expect(await host.refused(`gpu set -p ${L40S} --mixed`)).toContain('550 or later');
});

test('clear turns mixed mode off', async () => {
  const host = await carved('--mixed 4Q=1');
  await host.ok('gpu clear --all');
  expect(driverState(host).mode).toBe('one-size');
});

test('start -u puts the GPU into its mode, and starts a type that the list then hides', async () => {
  const host = await carved('--mixed 8Q=1 1B=3', A10);
  const rows = await statusOf(host);
  host.reboot();
  await host.runTool('sriov-manage', '-e', A10);
  for (const { id } of rows.toReversed()) await host.ok(`start -u ${id}`);
  expect(await statusOf(host)).toEqual(rows);
});

test('--summary has one line for each GPU', async () => {
  const host = await carved('--mixed 24Q=1 4Q=2', L40S, { cards: ['L40S', 'Intel'] });
  await host.ok(`gpu release ${F1}`);
  expect((await host.ok('gpu list --summary')).split('\n').map((line) => line.split(/  +/))).toEqual([
    [
      L40S,
      'NVIDIA L40S',
      'mixed',
      '[################........]',
      '32 of 48 GB',
      '1 x L40S-24Q, 2 x L40S-4Q (1 stopped)',
      'NOT as stored',
    ],
    ['0000:42:00.0', '8086:56c0', '-', '-', '-', 'no vGPUs', 'not stored'],
    [''],
  ]);
});

test("a newline in a VM's name forges no line", async () => {
  const host = await carved('4Q=1');
  await host.hold(F0, 'guest=a\nError: forged');
  for (const words of ['gpu clear --all', 'status', 'gpu list', `doctor -u ${F0}`]) {
    const { stdout, stderr } = await host.run(words);
    expect(stdout + stderr).not.toMatch(/^ *Error: forged/m);
  }
});

describe('functions without types', () => {
  const [FIRST, SECOND] = ['0000:c1:00.1', '0000:c1:00.2'];
  const state = (host) => [
    host.exists(`sys/bus/pci/devices/${SECOND}/drm`) ? 'host' : 'vfio-pci',
    host.read(`sys/bus/pci/devices/${FLEX}/sriov_drivers_autoprobe`),
  ];

  test('keep their number and their binding, also through a boot', async () => {
    const host = await carved('--functions 2 --bind vfio-pci', FLEX);
    expect([await host.ok(`gpu set -p ${FLEX}`), await host.ok(`gpu hostdev ${FIRST}`)]).toEqual([
      '',
      expect.stringContaining("managed='no'"),
    ]);
    host.reboot();
    await host.ok('gpu start');
    await host.ok(`gpu set -p ${FLEX} --functions 3`);
    expect(state(host)).toEqual(['vfio-pci', '1\n']);
    host.write(`sys/bus/pci/devices/${FLEX}/sriov_drivers_autoprobe`, '0\n');
    await host.ok(`gpu set -p ${FLEX} --bind host`);
    expect(state(host)).toEqual(['host', '0\n']);
  });

  test('get their binding back when a later step fails', async () => {
    const host = await carved('--functions 2', FLEX);
    host.inject({ fail_set: 1 });
    const input = {
      gpus: [
        { match: FLEX, bind: 'vfio-pci' },
        { match: 'T4', counts: { '2Q': 1 } },
      ],
    };
    expect((await host.run('apply -', { input })).stderr).toContain(`Undid the bind of ${FLEX}`);
    expect(state(host)).toEqual(['host', '1\n']);
  });

  test.each(['set --functions 3', 'set --bind vfio-pci', 'clear --disable'])(
    'are held by a container against `gpu %s`',
    async (words) => {
      const host = await carved('--functions 2', FLEX);
      const { pid } = await host.hold(`/dri/renderD${0xc1 * 8 + 2}`);
      expect(await host.refused(`gpu ${words} -p ${FLEX}`)).toContain(`${SECOND} is in use by process ${pid}`);
    },
  );

  test('are counted by the commands that pass over them', async () => {
    const host = await carved('--functions 2', FLEX);
    for (const words of ['define --all', 'stop --all'])
      expect((await host.run(words)).stderr).toContain('Passed over 2 vGPUs');
    expect(await host.run(`stop -u ${FIRST}`)).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(`gpu release ${FIRST}`),
    });
  });
});
