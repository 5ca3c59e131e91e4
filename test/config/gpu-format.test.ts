import { cpSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { F0, gpuFile, statusOf, vgpusOf } from '../support/gpus';
import { A10, fixture, L40S, TestHost } from '../support/host';

const CLEAN = readFileSync(fixture(`hosts/release-1.5/${gpuFile(L40S)}`), 'utf8');

test.each([
  ['1.4', 2],
  ['1.5', 9],
])('all that release %s stored comes up', async (release, count) => {
  const host = new TestHost();
  cpSync(fixture(`hosts/release-${release}`), host.root, { recursive: true });
  expect(await host.run('start-parent-mdevs matrix')).toMatchObject({ status: 0, stderr: '' });
  await host.ok('gpu start');
  expect((await statusOf(host)).map(({ running }) => running)).toEqual(Array(count).fill(true));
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
  [CLEAN.replace('"format": 1', '"format": 3'), 'this version'],
  [CLEAN.replace(F0, '../../x'), 'vgpus[0]: "function" must be'],
  [CLEAN.replace(F0, '0000:41:00.5'), 'twice'],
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
