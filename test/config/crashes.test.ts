import { chmodSync, readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { A, AP, B, definition, TestHost, withFsHook } from '../support/host';

const DIRECTORY = 'etc/mdevctl.d/matrix';
const [OLD, NEW] = [definition(), definition(AP, 'auto')];

const WRITES = [
  { words: `define -u ${A} -p matrix -t ${AP} -a`, before: undefined, after: NEW },
  { words: `modify -u ${A} -a`, before: OLD, after: NEW },
  { words: `undefine -u ${A}`, before: OLD, after: undefined },
];

/** Strikes at each matching call in turn, until a run gets through untouched. */
async function strikeEverywhere({ words, before, after }, settings, inspect) {
  const states = new Set();
  for (let at = 1; ; at++) {
    const host = new TestHost({ simulated: false });
    if (before) host.store(A, 'matrix', before);
    const result = await host.run(words, withFsHook({ ...settings, at }));
    expect(result.status === 0 ? [after] : [before, after]).toContainEqual(host.stored(A));
    if (result.status === 0) return states;
    states.add(JSON.stringify(host.stored(A)));
    await inspect(host, result);
  }
}

test.each(WRITES)('SIGKILL at any call of `$words` leaves the old file or the new one', async (write) => {
  const states = await strikeEverywhere(write, { match: '/etc|\\.lock', signal: 'SIGKILL' }, async (host) => {
    // This needs the dead command's lock, would warn of a stray file, and must clear a temporary one.
    const { status, stderr } = await host.shell(
      `mdevctl modify -u ${A} -p matrix --jsonfile - 2>/dev/null && mdevctl list -d`,
      { input: NEW },
    );
    expect([status, stderr, readdirSync(host.path(DIRECTORY)), readdirSync(host.path('etc'))]).toEqual([
      0,
      '',
      [A],
      ['mdevctl.d'],
    ]);
  });
  expect(states.size).toBe(2);
});

test.each(WRITES)(
  'a full disk at any call of `$words` is reported, changes nothing and leaves no litter',
  async (write) => {
    const match = '^(mkdir|write|fsync|rename) .*/etc|^open .*\\.tmp';
    const states = await strikeEverywhere(write, { match, error: 'ENOSPC' }, (host, { status, stderr }) => {
      expect([status, stderr]).toEqual([1, expect.stringContaining('Free some space')]);
      expect(Object.keys(host.snapshot()).filter((name) => name.endsWith('.tmp'))).toEqual([]);
    });
    expect(states).toEqual(new Set([JSON.stringify(write.before)]));
  },
);

test('a write that the kernel cuts short leaves the old file', async () => {
  const host = new TestHost();
  host.store(A);
  const { status } = await host.shell(`ulimit -f 1 && mdevctl modify -u ${A} --addattr a --value ${'x'.repeat(4000)}`);
  expect([status, host.stored(A), readdirSync(host.path(DIRECTORY))]).toEqual([1, OLD, [A]]);
});

test('new directories, the file and then its directory are synced before the UUID is printed', async () => {
  const host = new TestHost();
  await host.shell(`mdevctl define -p matrix -t ${AP} >printed`, withFsHook({ log: host.path('log') }));
  const calls = host
    .read('log')
    .replaceAll(`${host.root}/`, '')
    .match(/^(fsync|rename|write printed).*/gm);
  expect(calls.map((call) => call.replace(/\.mdevctl\S*\.tmp/, 'TEMPORARY'))).toEqual([
    'fsync etc/mdevctl.d',
    'fsync etc/TEMPORARY',
    `rename etc/TEMPORARY ${DIRECTORY}/${host.read('printed').trim()}`,
    `fsync ${DIRECTORY}`,
    'write printed',
  ]);
});

test("a write for another device clears a dead writer's temporary file, and spares a live one's", async () => {
  const host = new TestHost();
  const temporaries = () => readdirSync(host.path('etc')).filter((name) => name.startsWith('.'));
  const paused = host.run(WRITES[0].words, withFsHook({ match: '^rename', at: 1, signal: 'SIGSTOP' }));
  await expect.poll(() => host.exists(DIRECTORY) && temporaries().length, { timeout: 60_000 }).toBe(1);
  await host.ok(`define -u ${B} -p matrix -t ${AP}`);
  expect(temporaries()).toHaveLength(1);
  paused.child.kill('SIGKILL');
  await paused;
  await host.ok(`modify -u ${B} -a`);
  expect(temporaries()).toEqual([]);
});

describe('definitions that apply writes together', () => {
  const input = [{ matrix: [{ [A]: OLD }, { [B]: OLD }], other: [{ [A]: OLD }] }];

  test('are each synced before any is named, and their directories before a line is printed', async () => {
    const host = new TestHost();
    await host.shell('mdevctl apply - >printed', { input, ...withFsHook({ log: host.path('log') }) });
    const calls = host
      .read('log')
      .replaceAll(`${host.root}/`, '')
      .match(/^(fsync|rename|write printed).*/gm);
    expect(calls.map((call) => call.replace(/^(\w+) .*\.tmp.*/, '$1 file'))).toEqual([
      ...Array(2).fill('fsync etc/mdevctl.d'),
      ...Array(3).fill('fsync file'),
      ...Array(3).fill('rename file'),
      `fsync ${DIRECTORY}`,
      'fsync etc/mdevctl.d/other',
      'write printed',
    ]);
  });

  test('are all taken back after a full disk at any call', async () => {
    const match = '^(mkdir|writeFile|fsync|rename) .*etc/mdevctl.d|^open .*\\.tmp';
    const host = new TestHost();
    const before = host.snapshot();
    let at = 1;
    for (; (await host.run('apply -', { input, ...withFsHook({ match, at, error: 'ENOSPC' }) })).status !== 0; at++) {
      expect(host.snapshot()).toEqual(before);
    }
    expect(at).toBeGreaterThan(15);
  });

  test('are finished by a second run after SIGKILL, which clears the temporary files', async () => {
    const host = new TestHost();
    await host.run('apply -', { input, ...withFsHook({ match: '^rename', at: 2, signal: 'SIGKILL' }) });
    expect(await host.ok('apply -', { input })).toBe(`define ${B} matrix\ndefine ${A} other\n`);
    expect(readdirSync(host.path(DIRECTORY))).toEqual([A, B]);
  });
});

test.each([
  ['outside what libvirt watches', () => {}, {}, ['etc']],
  ['beside its target under SELinux', (host) => host.write('sys/fs/selinux/enforce', '1'), {}, [DIRECTORY]],
  [
    'beside its target if that would give it a group',
    (host) => chmodSync(host.path(DIRECTORY), 0o2755),
    {},
    [DIRECTORY],
  ],
  [
    'beside its target after a mount is in the way',
    () => {},
    { match: '^rename', at: 1, error: 'EXDEV' },
    ['etc', DIRECTORY],
  ],
])('the temporary file is made %s', async (_, arrange, fault, places) => {
  const host = new TestHost();
  host.store(A);
  arrange(host);
  await host.ok(`modify -u ${A} -a`, withFsHook({ log: host.path('log'), ...fault }));
  expect(
    host
      .read('log')
      .replaceAll(`${host.root}/`, '')
      .match(/(?<=^open ).*(?=\/.*\.tmp$)/gm),
  ).toEqual(places);
  expect([host.stored(A), readdirSync(host.path('etc'))]).toEqual([NEW, ['mdevctl.d']]);
});
