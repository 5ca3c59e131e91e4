/** One call of the real nvidia-smi can take a second, so GPUs that need the same change share their calls. */
import '../support/pauses';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { kernelError } from '../../src/sandbox/faults';
import { SimulatedNvidia } from '../../src/sandbox/nvidia';
import { driverState, gpuState } from '../support/gpus';
import { QuickHost } from '../support/quick-host';

const MOST_CALLS = 12;
const addressesOf = (host) => host.cards.map((_, index) => `0000:4${index + 1}:00.0`);
const statesOf = (host) => addressesOf(host).map((address) => driverState(host, address));
const everything = (host) => ({ ...gpuState(host), drivers: statesOf(host) });
const summaries = (host) =>
  statesOf(host).map(({ mode, instances, seats }) => `${mode} ${instances.length} ${Object.keys(seats).length}`);

async function expectFewCalls(host, line, summary, options) {
  const calls = await host.smiCalls(line, options);
  expect(calls.length, `${line}:\n${calls.join('\n')}\n`).toBeLessThanOrEqual(MOST_CALLS);
  expect(summaries(host), line).toEqual(host.cards.map(() => summary));
}

test.each([535, 550, 580])('eight A100s on driver %i take at most 12 calls a command', async (branch) => {
  const host = new QuickHost(Array(8).fill('A100'), branch);
  await expectFewCalls(host, 'gpu set --all 3-20C=1 2-10C=2', 'mig 3 3');
  await expectFewCalls(host, 'gpu set --all 3-20C=1 2-10C=2', 'mig 3 3');
  host.reboot();
  await expectFewCalls(host, 'gpu start', 'mig 3 3');
  await expectFewCalls(host, 'gpu set --all 4-20C=1 1-5C=1 --prune', 'mig 2 2');
  await expectFewCalls(host, 'gpu set --all 1-5C=2', 'mig 3 3');
  await expectFewCalls(host, 'gpu set --all A100-20C=1 --prune', 'one-size 0 1');
  await expectFewCalls(host, 'apply - --prune', 'mig 1 1', {
    input: { gpus: [{ match: 'A100', counts: { '7-40C': 1 } }] },
  });
  await expectFewCalls(host, 'gpu clear --all --disable', 'one-size 0 0');
});

test('an id of an instance that goes on one GPU and stays on another splits only the calls that destroy', async () => {
  const host = new QuickHost(Array(8).fill('A100'));
  await host.ok('gpu set --all 4-20C=1 1-5C=2');
  const calls = await host.smiCalls('gpu set --all 4-20C=1 2-10C=1 --prune');
  const destroying = calls.filter((call) => /-d[cg]i/.test(call));
  expect([calls.length - destroying.length, destroying.length]).toEqual([MOST_CALLS - 2, 6]);
  expect(statesOf(host).map(({ instances }) => instances)).toEqual(Array(8).fill(['14:4', '5:0']));
});

test.each([550, 580])('eight cards in mixed mode on driver %i take at most 12 calls a command', async (branch) => {
  const host = new QuickHost(Array(8).fill('A100'), branch);
  await expectFewCalls(host, 'gpu set --all --mixed A100-20C=1 A100-4C=1', 'mixed 0 2');
  host.reboot();
  await expectFewCalls(host, 'gpu start', 'mixed 0 2');
  await expectFewCalls(host, 'gpu set --all 3-20C=1 --prune', 'mig 1 1');
  await expectFewCalls(host, 'gpu set --all --mixed A100-4C=1 --prune', 'mixed 0 1');
  await expectFewCalls(host, 'gpu clear --all', 'one-size 0 0');
});

const SECOND = '0000:42:00.0';

/** Has the driver of the second GPU refuse something, so many times. */
function refuseOnSecond(method, times) {
  const original = SimulatedNvidia.prototype[method];
  let left = times;
  const spy = vi.spyOn(SimulatedNvidia.prototype, method).mockImplementation(function (...args) {
    if (this.address === SECOND && left-- > 0) throw kernelError('EIO');
    return original.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
}

describe.each([535, 580])('where one GPU of a shared call fails, on driver %i', (branch) => {
  test.each([
    ['setMig', 'A100-10C=1', '3-20C=1'],
    ['setMig', '3-20C=1', 'A100-10C=1'],
    ['createInstance', 'A100-10C=1', '3-20C=1 2-10C=1'],
    ['createInstance', '3-20C=1', '7-40C=1'],
    ['changeInstance', '3-20C=1 1-5C=1', '7-40C=1'],
    ...(branch < 550
      ? []
      : [
          ['setMixed', 'A100-10C=1', '--mixed A100-20C=1'],
          ['setMixed', '--mixed A100-10C=1', '3-20C=1'],
        ]),
  ])('in %s, from %s to %s, all stay as they were', async (method, initial, wanted) => {
    const host = new QuickHost(Array(3).fill('A100'), branch);
    await host.ok(`gpu set --all ${initial}`);
    const before = everything(host);
    // The change of an instance is tried once more on that GPU alone, and has two verbs.
    refuseOnSecond(method, method === 'changeInstance' ? 4 : 1);
    expect(await host.run(`gpu set --all ${wanted} --prune`)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('as it was'),
    });
    expect(everything(host)).toEqual(before);
  });

  test.each([
    ['setMig', '3-20C=1', 'mig 1 1', 'one-size 0 0'],
    ['createInstance', '3-20C=1', 'mig 1 1', 'mig 0 0'],
    ...(branch < 550 ? [] : [['setMixed', '--mixed A100-20C=1', 'mixed 0 1', 'one-size 0 0']]),
  ])('in %s, gpu start brings up the others', async (method, layout, up, down) => {
    const host = new QuickHost(Array(3).fill('A100'), branch);
    await host.ok(`gpu set --all ${layout}`);
    host.reboot();
    refuseOnSecond(method, Infinity);
    expect(await host.run('gpu start')).toMatchObject({ status: 1, stderr: expect.stringContaining(SECOND) });
    expect(summaries(host)).toEqual([up, down, up]);
  });
});

describe('where MIG stays pending on one GPU of a shared call', () => {
  const CARDS = ['H100-NVL', 'A100', 'H100-NVL'];
  const LAYOUT = 'gpu set --all 3-47C=1 3-20C=1';

  test('the others go back, and nothing is stored', async () => {
    const host = new QuickHost(CARDS);
    const before = gpuState(host);
    host.inject({ no_reset: 1 });
    expect(await host.run(LAYOUT)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('A reboot will turn MIG on'),
    });
    expect([gpuState(host), summaries(host)]).toEqual([
      before,
      ['one-size 0 0', 'one-size, pending 0 0', 'one-size 0 0'],
    ]);
  });

  test('that is cancelled for a GPU that is stored in the old mode', async () => {
    const host = new QuickHost(CARDS);
    await host.ok('gpu set --all 4C=1');
    const before = everything(host);
    host.inject({ no_reset: 1 });
    expect((await host.run(`${LAYOUT} --prune`)).status).toBe(1);
    expect(everything(host)).toEqual(before);
  });

  test('gpu start brings up the others', async () => {
    const host = new QuickHost(CARDS);
    await host.ok(LAYOUT);
    host.reboot();
    host.inject({ no_reset: 1 });
    expect((await host.run('gpu start')).status).toBe(1);
    expect(summaries(host)).toEqual(['mig 1 1', 'one-size, pending 0 0', 'mig 1 1']);
  });
});
