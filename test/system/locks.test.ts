import { spawnSync } from 'node:child_process';
import { closeSync, openSync, statSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startFlock } from '../../src/system/flock';
import { describeRival } from '../../src/system/lock-holders';
import { A, AP, B, definition, INTEL, letGo, numbered, PAUSE, reached, TestHost, until } from '../support/host';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const successes = (results) => results.filter(({ status }) => status === 0).length;
const NO_WAIT = { env: { MDEVCTL_LOCK_TIMEOUT: '0' } };

describe('parallel commands', () => {
  test('50 modifies all succeed and are all kept', async () => {
    const host = new TestHost();
    host.store(A);
    const results = await times(50, (index) => host.run(`modify -u ${A} --addattr n --value ${index}`));
    expect(successes(results)).toBe(50);
    expect(new Set(host.stored(A).attrs.map(({ n }) => n)).size).toBe(50);
  });

  test('none of them takes its own lock for a deadlock, with a script that keeps them all waiting', async () => {
    const host = new TestHost();
    host.store(A);
    host.script('s', { 'pre/*': 'ls run/mdevctl >>locks' });
    const results = await times(25, (index) => host.run(`modify -u ${A} --addattr n --value ${index}`));
    expect([successes(results), host.stored(A).attrs.length]).toEqual([25, 25]);
    expect(host.read('locks')).toBe(`${A}.lock\n`.repeat(25));
  });

  test('of defines of one UUID exactly one wins, and it is the one that is stored', async () => {
    const host = new TestHost();
    host.script('s');
    const results = await times(10, (index) => host.run(`define -u ${A} -p matrix -t type${index}`));
    expect(successes(results)).toBe(1);
    expect(host.stored(A).mdev_type).toBe(`type${results.findIndex(({ status }) => status === 0)}`);
    expect(host.takeTrace()).toEqual(['s pre/define', 's post/define/success']);
  });

  test('of starts of one UUID exactly one wins', async () => {
    const host = new TestHost();
    host.store(A, 'matrix', definition(AP, 'manual', [{ assign_adapter: '5' }]));
    const results = await times(10, () => host.run(`start -u ${A}`));
    expect(results.filter(({ stderr }) => stderr.includes('Device already exists'))).toHaveLength(9);
    expect([successes(results), host.read(`sys/bus/mdev/devices/${A}/assign_adapter`)]).toEqual([1, '5\n']);
  });

  test('starts of different devices get no more instances than there are', async () => {
    const host = new TestHost();
    const results = await times(8, () => host.run(`start -p ${INTEL} -t i915-GVTg_V5_8`));
    expect([successes(results), host.running().length]).toEqual([4, 4]);
  });

  test('applies and other commands never overlap', async () => {
    const host = new TestHost();
    host.store(A);
    host.script('s', { 'pre/*': 'mkdir run/inside && sleep 0.05', 'post/*': 'rmdir run/inside' });
    const results = await times(12, (index) =>
      index % 2
        ? host.run(`modify -u ${A} --addattr n --value ${index}`)
        : host.run('apply -', { input: [{ matrix: [{ [numbered(index)]: definition() }] }] }),
    );
    expect([successes(results), host.stored(A).attrs.length]).toEqual([12, 6]);
  });
});

test('the time limit counts from when the lock last changed hands', async () => {
  const host = new TestHost();
  host.store(A);
  const lock = `run/mdevctl/${A}.lock`;
  // It keeps the lock for twice the limit, but leaves the marks of a queue that moves.
  const turns = `for turn in $(seq 40); do printf "$$ $turn" 1<>${lock}; sleep 0.05; done`;
  const queue = host.shell(`mkdir -p run/mdevctl; exec 3<>${lock}; flock 3; echo held; ${turns}`);
  await until(() => queue.printed.stdout !== '');
  await host.ok(`modify -u ${A} -a`, { env: { MDEVCTL_LOCK_TIMEOUT: '1' } });
  expect(host.stored(A).start).toBe('auto');
});

describe('while a command holds a device', () => {
  async function holdingHost() {
    const host = new TestHost();
    host.store(A);
    host.store(B);
    host.script('s', { 'pre/start': PAUSE });
    const holder = host.run(`start -u ${A}`);
    await reached(host);
    return { host, holder };
  }

  test('listings and other devices do not wait', async () => {
    const { host } = await holdingHost();
    expect(await host.ok('list -d', NO_WAIT)).toContain(A);
    await host.ok(`modify -u ${B} -a`, NO_WAIT);
  });

  test('only the owner can open its lock', async () => {
    const { host } = await holdingHost();
    expect(statSync(host.path(`run/mdevctl/${A}.lock`)).mode & 0o777).toBe(0o600);
    const fresh = new TestHost({ simulated: false });
    await fresh.ok('define -p p -t t');
    expect(statSync(fresh.path('run/mdevctl')).mode & 0o777).toBe(0o700);
  });

  test('another says whom it waits for, and then takes its turn', async () => {
    const { host, holder } = await holdingHost();
    const waiter = host.run(`stop -u ${A}`);
    await until(() => waiter.printed.stderr !== '');
    expect(waiter.printed.stderr).toMatch(new RegExp(`^Waiting for process ${holder.child.pid} .* device ${A}\n$`));
    letGo(host);
    expect([(await waiter).status, host.running()]).toEqual([0, []]);
  });

  test('a signal ends a wait that has been announced', async () => {
    const { host, holder } = await holdingHost();
    expect(host.read(`run/mdevctl/${A}.lock`)).toMatch(new RegExp(`^${holder.child.pid} `));
    const waiter = host.run(`stop -u ${A}`);
    await until(() => waiter.printed.stderr !== '');
    waiter.child.kill();
    expect(await waiter).toMatchObject({ status: 1, stderr: expect.stringContaining('interrupted by SIGTERM') });
  });

  test('the wait has a limit, for apply too', async () => {
    const { host } = await holdingHost();
    const env = { MDEVCTL_LOCK_TIMEOUT: '0.5' };
    expect(await host.refused(`modify -u ${A} -a`, { env })).toContain('limit of 0.5 s');
    expect(await host.refused('apply - --prune', { env, input: '[]' })).toContain(`device ${A}`);
  });

  test('killing it frees the lock at once, though its script lives on', async () => {
    const { host, holder } = await holdingHost();
    holder.child.kill('SIGKILL');
    await holder;
    await host.ok(`modify -u ${A} -a`, NO_WAIT);
    expect(host.stored(A).start).toBe('auto');
  });
});

describe('a script that calls mdevctl', () => {
  const addAttribute = (value, uuid = A) => `mdevctl modify -u ${uuid} --addattr n --value ${value}`;

  test('for its own device does not deadlock, even with a cleared environment', async () => {
    const host = new TestHost();
    host.script('s', { 'post/define': `env -i PATH="$PATH" MDEVCTL_ENV_ROOT="$PWD" ${addAttribute('post')}` });
    host.notifier('n', { 'notify/define': addAttribute('notify') });
    await host.ok(`define -u ${A} -p matrix -t ${AP}`);
    expect(host.stored(A).attrs).toEqual([{ n: 'post' }, { n: 'notify' }]);
  });

  test('several times at once loses no change', async () => {
    const host = new TestHost();
    host.store(A);
    host.script('s', { 'pre/start': `for i in 1 2 3 4 5 6; do ${addAttribute('$i')} & done; wait` });
    await host.ok(`start -u ${A}`);
    expect(host.stored(A).attrs).toHaveLength(6);
  });

  test('twice at once takes turns, though a child of the first call is bidding for the lock too', async () => {
    const host = new TestHost();
    host.store(A);
    const second = `MDEVCTL_LOCK_TIMEOUT=2 ${addAttribute('second')} 2>refusal`;
    host.script('s', {
      'pre/start': `${addAttribute('first')} & until [ -e flags/reached ]; do sleep 0.02; done; ${second}; touch flags/go; wait`,
      'pre/modify': `[ -e flags/reached ] && exit; exec 3<run/mdevctl/${A}.lock; ${PAUSE}`,
    });
    await host.ok(`start -u ${A}`);
    expect(host.stored(A).attrs).toEqual([{ n: 'first' }]);
    expect(host.read('refusal')).toContain('limit of 2 s');
  });

  test.each([
    [`modify -u ${A} -a`, true],
    [`define -u ${A} -p matrix -t ${AP}`, false],
  ])('is not overwritten by the outer `%s`', async (words, exists) => {
    const host = new TestHost();
    if (exists) host.store(A);
    host.write('inner', definition('inner'));
    host.script('s', { 'pre/*': `[ $2 = inner ] || mdevctl modify -u ${A} -p matrix --jsonfile inner` });
    expect(await host.run(words)).toMatchObject({ status: 1, stderr: expect.stringContaining('changed it while') });
    expect(host.stored(A)).toEqual(definition('inner'));
  });

  test('from within apply does not deadlock', async () => {
    const host = new TestHost();
    host.script('s', { 'post/define': addAttribute('post') });
    await host.ok('apply -', { input: [{ matrix: [{ [A]: definition() }] }] });
    expect(host.stored(A).attrs).toEqual([{ n: 'post' }]);
  });

  test("for the other's device, in two commands at once, does not deadlock", async () => {
    const host = new TestHost();
    host.store(A);
    host.store(B);
    const other = `$(echo ${A} ${B} | sed "s/\${10}//")`;
    const meet = `touch run/\${10}; until [ -e run/${A} ] && [ -e run/${B} ]; do sleep 0.02; done`;
    host.script('s', { 'pre/start': `${meet}; ${addAttribute('crossed', other)}` });
    expect(successes(await Promise.all([A, B].map((uuid) => host.run(`start -u ${uuid}`))))).toBe(2);
    expect([host.stored(A).attrs, host.stored(B).attrs]).toEqual([[{ n: 'crossed' }], [{ n: 'crossed' }]]);
  });
});

test('locking works without a PATH, as under udev', async () => {
  const host = new TestHost();
  const { status } = await host.shell(`env -u PATH "$(command -v mdevctl)" define -u ${A} -p p -t t`);
  expect([status, host.stored(A, 'p')]).toEqual([0, definition('t')]);
});

test.skipIf(spawnSync('unshare', ['--mount', 'true']).status !== 0)(
  'on a read-only file system, /run is done without and /etc is named',
  async () => {
    const host = new TestHost();
    const readOnly = (name, words) =>
      host.spawn('unshare', ['--mount', 'sh', '-c', `mount -t tmpfs -o ro none ${name} && mdevctl ${words}`]);
    const input = host.write('f', [{ matrix: [{ [A]: definition(AP, 'auto', [{ assign_adapter: '5' }]) }] }]);
    const { status, stderr } = await readOnly('run', `apply ${input}`);
    expect([status, host.running()]).toEqual([0, [A]]);
    expect(stderr).toMatch(/^Warning: going on without locks.*read-only file system\n$/);
    expect((await readOnly('etc', `define -p matrix -t ${AP}`)).stderr).toMatch(/read-only file system\n.*read-write/);
  },
);

test('a command that is slow to hear that it has the lock does not say that it waits for itself', async () => {
  const host = new TestHost();
  const lockPath = host.write('run/mdevctl/x.lock', '');
  const descriptor = openSync(lockPath, 'r');
  onTestFinished(() => closeSync(descriptor));
  const rival = host.shell(`exec 3<${lockPath}; flock 3; echo held; exec sleep 100`);
  await until(() => rival.printed.stdout !== '');
  expect(describeRival(lockPath)).toContain(`process ${rival.child.pid} `);
  rival.child.kill();
  await (
    await startFlock(descriptor, 60_000)
  ).won;
  expect(describeRival(lockPath)).toBeUndefined();
});
