import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { F0, gpuFile, listedGpu, statusOf, vgpusOf } from '../support/gpus';
import { A10, fixture, L40S, PROJECT, scratchDirectory, TestHost, treeOf } from '../support/host';

const CLEAN = readFileSync(fixture(`hosts/release-1.5/${gpuFile(L40S)}`), 'utf8');

test.each([
  ['1.4', 2],
  ['1.5', 9],
  ['1.6', 10, ['A100', 'A30', 'Intel', 'L40S']],
])('all that release %s stored comes up, and stays as it is', async (release, count, cards = undefined) => {
  const host = new TestHost({ cards });
  cpSync(fixture(`hosts/release-${release}`), host.root, { recursive: true });
  const files = treeOf(host.path('etc'));
  expect(await host.run('start-parent-mdevs matrix')).toMatchObject({ status: 0, stderr: '' });
  await host.ok('gpu start');
  expect((await statusOf(host)).map(({ running }) => running)).toEqual(Array(count).fill(true));
  for (const name of host.exists('etc/mdevctl') ? readdirSync(host.path('etc/mdevctl/gpus.d')) : []) {
    expect(await host.ok(`gpu set -p ${name.replace('.json', '')}`)).toBe('');
  }
  expect(treeOf(host.path('etc'))).toEqual(files);
});

test('only a file that needs the newer keys has format 2, and release 1.5 refuses just those', async ({ skip }) => {
  const host = new TestHost({ cards: ['A100', 'Intel', 'L40S', 'Intel'] });
  const [a100, bound, l40s, plain] = [1, 2, 3, 4].map((bus) => `0000:4${bus}:00.0`);
  for (const words of [`${a100} 2-10C=1`, `${bound} --bind host`, `${l40s} --mixed 4Q=1`, plain])
    await host.ok(`gpu set -p ${words}`);
  expect([a100, bound, l40s, plain].map((gpu) => JSON.parse(host.read(gpuFile(gpu))).format)).toEqual([2, 2, 1, 1]);

  const source = scratchDirectory();
  if ((await host.shell(`git -C ${PROJECT} archive b6666cc src package.json | tar -xC ${source}`)).status !== 0)
    skip('no history');
  const contents = "import { main } from './src/main'; main('mdevctl', process.argv.slice(2));";
  const options = { bundle: true, platform: 'node', mainFields: ['module', 'main'], external: ['execa', 'yargs'] };
  await build({
    ...options,
    stdin: { contents, resolveDir: source },
    nodePaths: [`${PROJECT}/node_modules`],
    outfile: `${source}/old.js`,
  });
  const old = (gpu) => host.spawn(process.execPath, [`${source}/old.js`, 'gpu', 'start', '-p', gpu]);
  for (const gpu of [a100, bound]) {
    expect(await old(gpu)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('"format" must be 1 for this version of mdevctl, not 2'),
    });
  }
  for (const gpu of [l40s, plain]) expect(await old(gpu)).toMatchObject({ status: 0, stderr: '' });
});

test('MIG-backed types that release 1.5 stored get their mode and their instances', async () => {
  const host = new TestHost({ cards: ['A100'] });
  host.write(gpuFile(L40S), {
    format: 1,
    model: '10de:20f1',
    functions: 16,
    mixed: false,
    vgpus: [{ function: F0, type: 475 }],
  });
  await host.ok('gpu start');
  expect(await listedGpu(host)).toMatchObject({ mode: 'mig', as_stored: true, instances: [{ profile: '2g.10gb' }] });
});

test('a pool that release 1.5 stored stays in MIG, and one that is stored with MIG off does not', async () => {
  const host = new TestHost({ cards: ['A100'] });
  const turnMigOn = () => host.runTool('nvidia-smi', '-mig', '1', '-i', L40S);
  host.write(gpuFile(L40S), { format: 1, model: '10de:20f1', functions: 16, mixed: false, vgpus: [] });
  await host.ok('gpu start');
  expect(await host.ok(`gpu set -p ${L40S}`)).toBe('');
  host.reboot();
  await turnMigOn();
  await host.ok('gpu start');
  expect(await listedGpu(host)).toMatchObject({ mode: 'mig', as_stored: true });
  await host.ok('wait --timeout 0');
  await host.ok('gpu take -t 2-10C');
  expect(await host.refused(`gpu set -p ${L40S} --one-size`)).toContain('--prune');

  await host.ok('gpu clear --all --disable');
  await host.ok(`gpu set -p ${L40S}`);
  expect(JSON.parse(host.read(gpuFile(L40S)))).toMatchObject({ format: 1, mig: false });
  await turnMigOn();
  expect(await listedGpu(host)).toMatchObject({ mode: 'mig', as_stored: false });
  expect(await host.run('gpu start')).toMatchObject({ status: 0, stderr: expect.not.stringContaining('ignored') });
  expect(await listedGpu(host)).toMatchObject({ mode: 'one-size', as_stored: true });
});

test.each([
  ['"mixd": true', 'the key "mixd" is ignored; did you mean "mixed"?'],
  ['"settings": {"scheduler": "equal-share"}', 'the key "settings" is ignored, as it needs "format": 3'],
  ['"scheduler": "equal-share"', 'the key "scheduler" is ignored, as it belongs under "settings"'],
  ['"bind": "host"', 'the key "bind" is ignored, as it needs "format": 2'],
])('warns of %s', async (member, warning) => {
  const host = new TestHost();
  host.write(gpuFile(L40S), CLEAN.replace('{', `{${member},`));
  expect(await host.run('gpu start')).toMatchObject({ status: 0, stderr: expect.stringContaining(warning) });
});

test.each([
  ['a byte-order mark and CRLF', `\ufeff${CLEAN.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['a comment and a trailing comma', `// rack 3\n${CLEAN.replace('\n  ]', ',\n  ]')}`],
  ['numbers in quotes, and a no-break space', CLEAN.replace(/: (\d+),/g, ': "$1",').replace('A L', 'A\u00a0L')],
  ['other spellings', CLEAN.replaceAll('0000:', '').replace('"nvidia-1150"', '1150').replace('10de', '10DE')],
])('a file with %s means the same', async (_, content) => {
  const host = new TestHost();
  host.write(gpuFile(L40S), content);
  await host.ok('gpu start');
  expect(Object.values(vgpusOf(host))).toEqual([
    'nvidia-1152 frame_rate_limiter=0',
    'nvidia-1150 frame_rate_limiter=0',
    'nvidia-1150 frame_rate_limiter=0',
  ]);
  expect(await host.ok(`gpu set -p ${L40S} 4Q=2 8Q=1`)).toBe('');
});

test('a rewrite keeps the keys that were added', async () => {
  const host = new TestHost();
  host.write(gpuFile(L40S), CLEAN.replace('{', '{"rack": 3,').replace(`"${F0}",`, `"${F0}", "vm": "desk-7",`));
  await host.ok(`gpu set -p ${L40S} 4Q=3 8Q=1`);
  expect(JSON.parse(host.read(gpuFile(L40S)))).toMatchObject({ rack: 3, vgpus: [{ vm: 'desk-7' }, {}, {}, {}] });
});

test.each([
  ['', 'empty'],
  [CLEAN.replace('32,', '32'), 'line 5'],
  [CLEAN.replace('32', '-1'), '"functions" must be'],
  [CLEAN.replace('true', '"yes"'), '"mixed" must be'],
  [CLEAN.replace('"mixed"', '"Mixed"'), 'must be spelled'],
  [CLEAN.replace('"vgpus"', '"vgpu"'), '"vgpus" is missing'],
  [CLEAN.replace('"format": 1', '"format": 4'), 'this version'],
  [CLEAN.replace('"format": 1', '"format": 3, "settings": {"sheduler": "equal-share"}'), 'did you mean `scheduler`'],
  [CLEAN.replace('"format": 1', '"format": 3, "settings": {"memory": ["4G", "2G"]}'), 'lists 2 functions'],
  [CLEAN.replace(F0, '../../x'), 'vgpus[0]: "function" must be'],
  [CLEAN.replace(F0, '0000:41:00.5'), 'twice'],
  [JSON.stringify({ ...JSON.parse(CLEAN), vgpus: Array(24_000).fill({ function: F0 }) }), 'over the limit of 4096'],
  [CLEAN.replace('nvidia-1152', 'L40S-8Q'), '"type" must be'],
])('a bad file (%#) is refused by name, and spoils no other', async (content, fault) => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${A10} 8Q=1`);
  host.reboot();
  const path = host.write(gpuFile(L40S), content);
  for (const words of [`gpu set -p ${L40S} 4Q=1`, `gpu clear -p ${L40S}`, `gpu take -p ${L40S} -t 4Q`]) {
    const stderr = await host.refused(words);
    expect([stderr.includes(path), stderr.includes(fault)], stderr).toEqual([true, true]);
  }
  expect([(await host.run('gpu start')).status, host.running().length]).toEqual([1, 1]);
  expect(await host.run('status')).toMatchObject({ status: 0, stderr: expect.stringContaining(path) });
});
