import { readFileSync } from 'node:fs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { KERNEL_DRIVER } from '../../src/gpu/drivers/kernel';
import { NVIDIA_DRIVER } from '../../src/gpu/drivers/nvidia/driver';
import { Bench } from '../../src/operations/selftest/bench';
import { assumptionsOf } from '../../src/operations/selftest/table';
import { SimulatedCard } from '../../src/sandbox/card';
import { SimulatedNvidia } from '../../src/sandbox/nvidia';
import { SimulatedTools } from '../../src/sandbox/tools';
import { driverState, F0, vgpusOf } from '../support/gpus';
import { A, INTEL, L40S as GPU, PROJECT, TestHost, treeOf } from '../support/host';
import { carved, ok, refused, run, running } from '../support/quick';
import { replicaFrom } from '../support/replica';

afterEach(() => vi.restoreAllMocks());

const SELFTEST = `gpu selftest -p ${GPU}`;
const DEVICE = `sys/devices/simulated/${GPU}`;

function hostWith(card, faults = {}) {
  const host = new TestHost({ cards: [card] });
  host.inject(faults);
  if (faults.no_types) host.reboot();
  return host;
}

/** From the simulated drivers' own files: vGPUs, modes, instances, the scheduler, functions, their drivers and profiles. */
function stateOf(host) {
  const isSetting = (name) => /(\/driver|sriov_numvfs|autoprobe)$|sriov_admin\/(pf|vf\d+)\//.test(name);
  const hardware = Object.entries(treeOf(host.path('sys/devices/simulated'))).filter(([name]) => isSetting(name));
  const nvidia = host.exists(`${DEVICE}/.ledger`) && [
    driverState(host, GPU),
    JSON.parse(host.read(`${DEVICE}/.state`)).scheduler,
  ];
  const marks = host.exists('run/mdevctl-stopped') ? treeOf(host.path('run/mdevctl-stopped')) : {};
  return {
    hardware: Object.fromEntries(hardware),
    nvidia,
    marks,
    vgpus: vgpusOf(host),
    files: treeOf(host.path('etc')),
  };
}

/** Runs the test, which must leave the host as it was. Gives the names by result, and the details by name. */
async function tested(host, words = SELFTEST) {
  const before = stateOf(host);
  const { status, stdout, stderr } = await run(host, words);
  expect(stateOf(host), stderr).toEqual(before);
  const rows = stdout
    .split('\n')
    .slice(0, -1)
    .map((line) => /^(ok|WRONG|not tried) +(\S+) +(\S.*)$/.exec(line));
  const named = (result) => rows.filter((row) => row[1] === result).map((row) => row[2]);
  expect(status, stderr).toBe(named('WRONG').length > 0 ? 1 : 0);
  expect(stderr).toMatch(/mdevctl report.*docs\/reports\.md.*\n?$/);
  return {
    ok: named('ok'),
    wrong: named('WRONG'),
    details: Object.fromEntries(rows.map((row) => [row[2], row[3]])),
    stderr,
  };
}

/** Has the simulated nvidia-smi's answers go through `edit`. */
function editAnswers(edit) {
  const original = SimulatedTools.prototype.run;
  return vi.spyOn(SimulatedTools.prototype, 'run').mockImplementation(async function (tool, args) {
    const outcome = await original.call(this, tool, args);
    return { ...outcome, stdout: edit(outcome.stdout, args.join(' ')) };
  });
}

/** Changes one value of one type in the tool's catalogue. */
const lie = (name, key, value) => (text) =>
  text.replace(new RegExp(`(${name}\\s*\\n[^]*?${key} +: )[^\\n]*`), `$1${value}`);

/** Does something between two trials, when the test holds no lock on the GPUs. */
function beforeTrial(number, work) {
  const original = Bench.prototype.trial;
  let count = 0;
  vi.spyOn(Bench.prototype, 'trial').mockImplementation(async function (...args) {
    if (++count === number) await work();
    return original.apply(this, args);
  });
}

test('docs/selftest.md lists just the assumptions that the command has', () => {
  const [, section] = readFileSync(`${PROJECT}/docs/selftest.md`, 'utf8').split('## What is assumed');
  const names = new Set([NVIDIA_DRIVER, KERNEL_DRIVER].flatMap(assumptionsOf).map(({ name }) => name));
  expect([...section.matchAll(/^\| `([\w-]+)` /gm)].map((row) => row[1]).sort()).toEqual([...names].sort());
});

describe('on a card that behaves as assumed', () => {
  const MIXED = ['mixed-mode', 'mixed-room', 'mixed-layouts'];
  const MIG = ['mig-mode', 'mig-room', 'mig-layouts'];
  const PLACES = ['first-placement', 'move-placement'];
  const INSTANCES = ['lowest-instance', 'move-instance'];

  test.each([
    ['T4', 580, ['one-size-room', 'params', 'scheduling'], ['functions-appear', ...MIG]],
    ['A30', 580, ['one-size-room', 'params', ...MIXED, ...PLACES, ...MIG, ...INSTANCES], []],
    ['A30', 535, ['one-size-room', ...MIG], [...MIXED, ...INSTANCES]],
    ['A100', 550, ['one-size-room', 'function-addresses', ...MIXED, ...MIG], [...PLACES, ...INSTANCES]],
    ['RTX-PRO-6000', 580, ['one-size-room', ...MIXED, ...PLACES, ...MIG, ...INSTANCES], []],
    ['Intel', 580, ['function-count', 'binding', 'vfio-node'], ['function-memory', 'one-size-room']],
    ['B60', 580, ['function-count', 'function-memory', 'scheduling'], ['one-size-room']],
  ])('%s, with driver %i: nothing is wrong', async (card, smi, tried, untried) => {
    const results = await tested(hostWith(card, { smi }), `${SELFTEST} --mig`);
    expect(results.wrong).toEqual([]);
    expect([...tried, ...untried].filter((name) => results.ok.includes(name))).toEqual(tried);
  });

  test('GVT-g goes by what its driver promises', async () => {
    const { stdout } = await run(new TestHost(), `gpu selftest -p ${INTEL} --dumpjson`);
    expect(JSON.parse(stdout).assumptions).toContainEqual({
      name: 'one-size-room',
      result: 'ok',
      detail: 'all 2 fillings as predicted, such as 2 of i915-GVTg_V5_4',
    });
  });

  test('MIG is not touched without --mig, and the calls of the tool stay few', async () => {
    const calls = editAnswers((text) => text).mock.calls;
    const { details } = await tested(hostWith('A30'));
    expect(details['mig-room']).toBe('MIG is tried only with --mig');
    expect(calls.map(([, args]) => args.join(' ')).filter((call) => /-mig|-cgi/.test(call))).toEqual([]);
    expect(calls.length).toBeLessThan(45);
  });

  test('a change of MIG mode that waits for a reboot is cancelled', async () => {
    const { wrong, details } = await tested(hostWith('A30', { no_reset: 1 }), `${SELFTEST} --mig`);
    expect([wrong, details['mig-room']]).toEqual([[], 'its driver changes the MIG mode only at a reboot']);
  });
});

describe('it finds', () => {
  test.each([
    [
      'A100',
      { fail_set: 1, fail_set_after: 3 },
      'one-size-room',
      /^expected 10 of GRID A100-4C, but only 3 fit \(.*i\/o error\)$/,
    ],
    ['A30', { fail_mixed: 1 }, 'mixed-mode', /cannot turn on mixed-size mode/],
    ['A30', { fail_instance: 1 }, 'mig-room', /^expected 4 of NVIDIA A30-1-6C, but only 0 fit/],
    ['A30', { fail_scheduler: 1 }, 'scheduling', /the scheduler is not fixed-share/],
    ['L40S', { no_types: 1 }, 'types-appear', /nvidia-vgpud/],
    ['B60', { no_mmio: 1 }, 'functions-appear', /MMIO/],
    ['B60', { fail_quota: 1 }, 'function-memory', /^expected room for 7 functions of 3474M/],
  ])('on %s the fault %o', async (card, faults, name, detail) => {
    const { wrong, details } = await tested(
      hostWith(card, faults),
      `${SELFTEST}${faults.fail_instance ? ' --mig' : ''}`,
    );
    expect([wrong, details[name]]).toEqual([[name], expect.stringMatching(detail)]);
  });

  test.each([
    [
      'a maximum is too high',
      lie('A30-6C', 'Max Instances', 5),
      {
        'one-size-room': 'expected 5 of NVIDIA A30-6C, but only 4 fit',
        memory: 'expected 24 GB in all, but its catalogue allows 5 of 6 GB',
        catalogue: 'the two disagree on nvidia-685',
      },
    ],
    [
      'maxima are too low',
      (text) => lie('A30-6C', 'Max Instances', 3)(lie('A30-1-6C', 'Max Instances', 2)(text)),
      {
        'one-size-room': 'expected 3 of NVIDIA A30-6C, but 4 fit',
        'mig-room': 'expected 2 of NVIDIA A30-1-6C, but 4 fit',
      },
    ],
    [
      'placements are missing',
      lie('A30-6C', 'Heterogeneous Placement IDs', '6 12'),
      { 'mixed-room': 'expected 2 of NVIDIA A30-6C, but 4 fit', 'first-placement': 'A30-6C at 6, but it is at 0' },
    ],
  ])('a catalogue in which %s', async (_, edit, expected) => {
    editAnswers(edit);
    const { wrong, details } = await tested(hostWith('A30'), `${SELFTEST}${'mig-room' in expected ? ' --mig' : ''}`);
    for (const [name, detail] of Object.entries(expected)) {
      expect([wrong, details[name]]).toEqual([expect.arrayContaining([name]), expect.stringContaining(detail)]);
    }
  });

  test('a driver that keeps parameters, moves nothing, and has another rule for new vGPUs', async () => {
    const { setParams, firstSeat } = SimulatedNvidia.prototype as never;
    vi.spyOn(SimulatedNvidia.prototype, 'setParams').mockImplementation(function (address, text, isHeld) {
      if (text.trim() !== '') Reflect.apply(setParams, this, [address, text, isHeld]);
    });
    vi.spyOn(SimulatedNvidia.prototype, 'move').mockImplementation(() => {});
    vi.spyOn(SimulatedNvidia.prototype, 'firstSeat' as never).mockImplementation(function (state, entries, type) {
      const lastOnes = state.instances.filter(({ id }) => id !== Math.min(...state.instances.map((each) => each.id)));
      return Reflect.apply(firstSeat, this, [{ ...state, instances: lastOnes }, entries, type]);
    });
    const { wrong, details } = await tested(hostWith('A100'), `${SELFTEST} --mig`);
    expect(wrong).toEqual(expect.arrayContaining(['params', 'move-placement', 'lowest-instance', 'move-instance']));
    expect(details.params).toBe('expected vgpu_params to read "", but it reads "disable_vnc=1"');
  });

  test('a driver that makes functions and leaves them to no driver', async () => {
    vi.spyOn(SimulatedCard.prototype, 'bind').mockImplementation(() => {});
    expect((await tested(hostWith('Intel'))).wrong).toEqual(['binding']);
  });
});

describe('the GPU', () => {
  test.each([
    ['A30', '--mixed 12C=1 6C=2 --scheduler equal-share --time-slice 7 --params frame_rate_limiter=0', ''],
    ['A100', '3-20C=1 2-10C=2', ' --disable'],
    ['B60', '--memory 4G,8G --bind host --time-slice 9 --scheduler fixed-share', ''],
  ])('that is stopped stays so, and comes back as stored: %s with %s', async (card, words, disable) => {
    const host = await carved(card, words);
    const ids = await running(host);
    host.domain('desk', ids[0]);
    await ok(host, `gpu stop --all${disable}`);
    const { wrong, stderr } = await tested(host, `${SELFTEST} --mig`);
    expect([wrong, stderr]).toEqual([[], expect.not.stringContaining('Warning')]);
    await ok(host, 'gpu start');
    expect(await running(host)).toEqual(ids);
  });

  test('keeps the instances that were made by hand, and they stay theirs', async () => {
    const host = hostWith('A100');
    await host.runTool('nvidia-smi', '-mig', '1');
    await host.runTool('nvidia-smi', 'mig', '-cgi', '9:4,19:1', '-C');
    expect((await tested(host)).details['one-size-room']).toMatch(/in MIG mode.*--mig/);
    expect((await tested(host, `${SELFTEST} --mig`)).ok).toContain('one-size-room');
    await ok(host, `gpu set -p ${GPU} 2-10C=1`);
    expect(driverState(host, GPU).instances).toEqual(['14:2', '19:1', '9:4']);
  });

  test('is closed to others meanwhile, and the other GPUs are not', async () => {
    const host = new TestHost({ cards: ['T4', 'T4'] });
    let taken;
    beforeTrial(5, async () => {
      expect(await refused(host, `gpu take -p ${GPU} -t 2Q`)).toContain('stopped');
      expect(await refused(host, `start -p ${GPU} -t nvidia-231`)).toContain('stopped');
      taken = (await ok(host, 'gpu take -t 2Q')).trim();
    });
    await ok(host, SELFTEST);
    expect(host.running()).toEqual([taken]);
    await ok(host, `gpu take -p ${GPU} -t 2Q`);
  });

  test('is left to an administrator who starts it meanwhile, and stays stopped for one who stops it', async () => {
    const host = await carved('T4', '2Q=2');
    await ok(host, 'gpu stop --all');
    beforeTrial(5, async () => expect((await run(host, 'gpu start')).stderr).toContain('has not finished'));
    expect(await refused(host, SELFTEST)).toContain('back into service');
    expect(await running(host)).toHaveLength(2);
    await ok(host, 'gpu clear --all');
    vi.restoreAllMocks();
    beforeTrial(5, () => ok(host, 'gpu stop --all'));
    await ok(host, SELFTEST);
    expect(await refused(host, `gpu take -p ${GPU} -t 2Q`)).toContain('stopped');
  });

  /** Signals the test at the first vGPU that is made in this mode. */
  const signalled = (host, signal, mode) => {
    host.script('s', { 'post/start': `! grep -q '"${mode}":true' ${DEVICE}/.state || kill -${signal} $PPID` });
    return host.run(`${SELFTEST} --mig`).finally(() => host.script('s'));
  };

  test('is put back after a signal', async () => {
    const host = hostWith('A30');
    const before = stateOf(host);
    const { status, stderr } = await signalled(host, 'TERM', 'mixed');
    expect([status, stderr, stateOf(host)]).toEqual([1, expect.stringContaining('interrupted by SIGTERM'), before]);
  });

  test('is put back by the run after one that was killed', async () => {
    const host = hostWith('A30');
    const before = stateOf(host);
    expect((await signalled(host, 'KILL', 'mig')).status).toBe('SIGKILL');
    expect([host.running().length, driverState(host, GPU).mode]).toEqual([1, 'mig']);
    expect(await refused(host, `gpu take -p ${GPU} -t 1-6C`)).toContain('stopped');
    const { status, stderr } = await run(host, SELFTEST);
    expect([status, stderr, stateOf(host)]).toEqual([0, expect.stringContaining('An earlier test'), before]);
  });

  test("is put back when a script refuses, which is no fault of the driver's", async () => {
    const host = hostWith('A30');
    host.script('s', { 'pre/start': 'exit 1' });
    const before = stateOf(host);
    const { status, stdout } = await run(host, SELFTEST);
    expect([status, stdout, stateOf(host)]).toEqual([1, expect.not.stringContaining('WRONG'), before]);
  });
});

describe('it refuses before any change', () => {
  test.each([
    ['a stored GPU', 'L40S', (host) => ok(host, 'gpu set --all'), /stored[^]*gpu stop -p/],
    ['a GPU with a definition', 'T4', (host) => host.store(A, GPU), /stored[^]*gpu stop -p/],
    ['a GPU that runs a vGPU', 'T4', (host) => ok(host, 'gpu take -t 2Q'), /it runs[^]*gpu stop -p/],
    ['a GPU whose mode cannot be told', 'L40S', (host) => host.inject({ fail_smi: 9 }), /cannot be told/],
    [
      'a GPU whose change of mode is pending',
      'A100',
      (host) => (host.inject({ no_reset: 1 }), host.runTool('nvidia-smi', '-mig', '1')),
      /pending\nReboot/,
    ],
    [
      'a stopped GPU that a VM still uses',
      'L40S',
      async (host) => {
        await ok(host, 'gpu set --all 4Q=1');
        await host.hold(F0, 'desk');
        await refused(host, 'gpu stop --all');
      },
      /in use by.*desk/,
    ],
  ])('%s', async (_, card, prepare, message) => {
    const host = hostWith(card);
    await prepare(host);
    const before = [host.snapshot(), stateOf(host)];
    expect(await refused(host, SELFTEST)).toMatch(message);
    expect([host.snapshot(), stateOf(host)]).toEqual(before);
  });

  test('a replica', async () => {
    const root = await replicaFrom(await ok(hostWith('T4'), 'report'));
    expect(await refused({ root }, SELFTEST)).toContain('replica');
  });
});
