import { hostname } from 'node:os';
import { describe, expect, test } from 'vitest';
import { parseDomain } from '../../src/vms/libvirt';
import { domainXml } from '../support/domains';
import { callsOf, driverState, F0, F1, functionOf, statusOf, vgpusOf } from '../support/gpus';
import { A, auto, B, definition, L40S as GPU, TestHost, until, withFsHook } from '../support/host';

const OTHER = '0000:42:00.0';
const [Q8, Q24] = ['NVIDIA L40S-8Q', 'NVIDIA L40S-24Q'];
const NO_GRACE = { env: { MDEVCTL_CLAIM_GRACE: '0' } };

async function pool(cards, words = '', faults = {}) {
  const host = new TestHost({ cards });
  host.inject(faults);
  await host.ok(`gpu set --all ${words}`);
  return host;
}

const take = async (host, words, options) => (await host.ok(`gpu take ${words}`, options)).trim();
const vm = (host, verb, input, options) => host.ok(`vm ${verb} -`, { input, ...options });
const owners = async (host) =>
  Object.fromEntries((await statusOf(host)).filter((row) => row.running).map((row) => [row.id, row.owner]));
const idsIn = (xml) => parseDomain(xml).devices.map(({ id }) => id);

test('a MIG-backed type is refused in a time-sliced pool with the command that turns MIG on', async () => {
  const host = await pool(['A100']);
  const refusal = await host.refused('gpu take -t 2-10C');
  expect(refusal).not.toMatch(/vacant|3-20C/);
  await host.ok(/`mdevctl (gpu set .*?)`/.exec(refusal)[1]);
  expect(await take(host, '-t 2-10C')).toBe(F0);
});

test('a card without types does not make a mistyped type look like a lack of room', async () => {
  const host = await pool(['L40S', 'B60']);
  expect(await host.refused('gpu take -t 5Q')).toMatch(/the type "5Q"\n.*L40S-4Q.*8086:e211/);
});

describe('a lease', () => {
  test('is not called a surplus that --prune would remove', async () => {
    const host = await pool(['L40S']);
    await take(host, '-t 4Q --owner job');
    expect((await host.run('gpu set --all 4Q=2')).stderr).toBe('');
    expect((await host.run('gpu set --all 4Q=1')).stderr).toContain('--prune removes the surplus');
  });

  test('is for one type, one GPU and one set of parameters', async () => {
    const host = await pool(['L40S', 'L40S']);
    const id = await take(host, '-t 4Q --owner job --params a=1');
    expect(await take(host, `-t 1150 --owner job -p ${GPU}`)).toBe(id);
    for (const other of ['-t 24Q', `-t 4Q -p ${OTHER}`, '-t 4Q --params a=2'])
      expect(await host.refused(`gpu take ${other} --owner job`)).toContain(`lease on ${id} (NVIDIA L40S-4Q)`);
  });

  test('of another size gets no advice to --prune, which would spare it', async () => {
    const host = await pool(['L40S']);
    await take(host, '-t 8Q --owner job');
    expect(await host.refused('gpu set --all 4Q=1')).not.toContain('--prune');
  });

  test('is spared by --prune, which names its owner where it is in the way', async () => {
    const host = await pool(['L40S']);
    const id = await take(host, '-t 24Q --owner job');
    await host.ok('gpu set --all --prune');
    await host.ok('apply - --prune', { input: { gpus: [] } });
    expect(await host.refused('gpu set --all 4Q=1 --prune', NO_GRACE)).toContain('the owner "job"');
    await host.ok('gpu set --all --mixed --restart');
    expect(await owners(host)).toEqual({ [id]: 'job' });
    await host.ok('gpu clear --all');
    expect(await owners(host)).toEqual({});
  });

  test('ends with its vGPU, and so never names or frees a later one', async () => {
    const host = await pool(['L40S']);
    await host.ok(`gpu release ${await take(host, '-t 4Q --owner old')}`);
    const id = await take(host, '-t 4Q');
    await host.ok('gpu release --owner old');
    expect(await owners(host)).toEqual({ [id]: null });
  });

  test('gets a function without a type that nothing holds, and leaves it in place', async () => {
    const host = await pool(['B60'], '--functions 3 --bind vfio-pci');
    await host.hold('0000:41:00.1');
    expect(await host.refused('gpu take -t 8086:e211')).toContain('--owner');
    const ids = [await take(host, '-t 8086:e211 --owner a'), await take(host, '-t 8086:E211 --owner b')];
    expect(ids).toEqual(['0000:41:00.2', '0000:41:00.3']);
    expect(await host.refused('gpu take -t 8086:e211 --owner c')).toContain('no room');
    await host.ok('gpu release --owner a');
    expect(Object.values(await owners(host))).toEqual([null, null, 'b']);
  });

  test('goes by --unused only once it is past the grace, and not while it is held', async () => {
    const host = await pool(['L40S']);
    const [, held, plain] = [
      await take(host, '-t 4Q --owner a'),
      await take(host, '-t 4Q --owner b'),
      await take(host, '-t 4Q'),
    ];
    await host.hold(held);
    await host.ok('gpu release --unused');
    expect(Object.keys(await owners(host))).toHaveLength(3);
    await host.ok('gpu release --unused', NO_GRACE);
    expect(await owners(host)).toEqual({ [held]: 'b', [plain]: null });
  });

  test.each([
    ['owner', 'gpu release --owner desk'],
    ['startedFor', 'vm release -'],
  ])('that 1.6 noted as %s is still released', async (key, words) => {
    const host = await pool(['T4']);
    const id = await take(host, '-t 2Q');
    const { identity } = JSON.parse(host.read(`run/mdevctl-devices/${id}`));
    host.write(`run/mdevctl-devices/${id}`, { identity, [key]: 'desk' });
    expect(await owners(host)).toEqual({ [id]: 'desk' });
    await host.ok(words, { input: domainXml('desk') });
    expect(host.running()).toEqual([]);
  });

  test("is not freed by the late undo of another's take", async () => {
    const host = await pool(['L40S']);
    const request = (id, method, params) => ({ jsonrpc: '2.0', id, method, params });
    const batch = [
      request(1, 'gpu.take', { type: '4Q' }),
      request(2, 'gpu.release', { id: F0 }),
      request(3, 'gpu.take', { type: '4Q' }),
    ];
    const lent = { jsonrpc: '2.0', method: 'gpu.take', params: { type: '4Q', owner: 'other' } };
    batch.splice(2, 0, lent);
    await host.shell('mdevctl rpc >/dev/full', { input: `${JSON.stringify(batch)}\n` });
    expect(await owners(host)).toEqual({ [F0]: 'other' });
  });
});

describe('choosing', () => {
  test.each([
    ['packs', '', [GPU, GPU]],
    ['spreads', '--spread', [GPU, OTHER]],
    ['prefers a NUMA node', '--numa 1', [OTHER, OTHER]],
    ['does without a NUMA node that has no GPU', '--numa 7', [GPU, GPU]],
  ])('%s', async (_, words, expected) => {
    const host = await pool(['L40S', 'L40S']);
    const ids = [await take(host, `-t 4Q ${words}`), await take(host, `-t 4Q ${words}`)];
    expect(ids.map((id) => id.slice(0, 7))).toEqual(expected.map((gpu) => gpu.slice(0, 7)));
  });

  test('takes a pool before a GPU with nothing stored', async () => {
    const host = new TestHost({ cards: ['T4', 'T4'] });
    await host.ok(`gpu set -p ${OTHER}`);
    await take(host, '-t 2Q');
    expect(await statusOf(host)).toMatchObject([{ gpu: OTHER }]);
  });

  test("never takes a VM's own function, and an asking VM's last", async () => {
    const host = await pool(['L40S']);
    host.domain('own', F0);
    const rest = Array.from({ length: 30 }, (_, index) => [functionOf(GPU, index + 1), Q8]);
    host.write('etc/libvirt/qemu/asks.xml', domainXml('asks', rest));
    expect([await take(host, '-t 4Q'), await take(host, '-t 4Q')]).toEqual([functionOf(GPU, 31), F1]);
  });

  test('tries the next GPU where the driver refuses', async () => {
    const host = await pool(['L40S', 'L40S'], '', { fail_set: 1 });
    expect(await take(host, '-t 4Q --owner job')).toBe(functionOf(OTHER, 0));
    expect(Object.values(await owners(host))).toEqual(['job']);
  });

  test('finds room for several vGPUs together, where each alone would take the wrong GPU', async () => {
    const host = await pool(['T4', 'T4']);
    await take(host, `-t 2Q -p ${GPU}`);
    const asks = (...types) =>
      domainXml(
        'cad',
        [A, B].map((id, index) => [id, `GRID T4-${types[index]}`]),
      );
    expect(await host.refused('vm prepare -', { input: asks('16Q', '16Q') })).toContain('beside the other vGPUs');
    await vm(host, 'prepare', asks('2Q', '16Q'), {});
    expect((await statusOf(host, `-u ${B}`))[0]).toMatchObject({ gpu: OTHER, owner: 'cad' });
  });

  test('gives two stored mdevs of one VM different parents', async () => {
    const host = await pool(['T4', 'T4']);
    for (const uuid of [A, B]) for (const gpu of [GPU, OTHER]) host.store(uuid, gpu, definition('nvidia-234'));
    await vm(host, 'prepare', domainXml('cad', [A, B]));
    expect(await owners(host)).toEqual({ [A]: 'cad', [B]: 'cad' });
  });

  test('gives a manual device no room of a stopped auto one', async () => {
    const host = await pool(['T4']);
    host.store(A, GPU, auto('nvidia-234'));
    host.store(B, GPU, definition('nvidia-234'));
    expect(await host.refused('vm prepare -', { input: domainXml('cad', [B]) })).toContain('no room');
    expect(await host.refused(`start -u ${B}`)).toContain('no room');
  });
});

describe('the hook', () => {
  test('calls no tool in a one-size pool, also where it fails', async () => {
    const host = await pool(['L40S', 'L40S']);
    const files = [F0, F1, functionOf(GPU, 2)].map((id, index) =>
      host.write(`vm${index}.xml`, domainXml(`vm${index}`, [[id, Q24]])),
    );
    for (const file of files.slice(0, 2)) expect(await callsOf(host, 'nvidia-smi', `vm prepare ${file}`)).toEqual([]);
    const { status, stderr } = await host.run(`vm prepare ${files[2]}`, { env: { MDEVCTL_LOG: 'debug' } });
    expect([status, stderr.includes('simulating nvidia-smi')]).toEqual([1, false]);
    expect(stderr).toMatch(/no room.*\n.*mdevctl vm start vm2/);
    expect(await callsOf(host, 'nvidia-smi', `vm release ${files[0]}`)).toEqual([]);
  });

  test('keeps a claim that fits the domain, and replaces one that does not', async () => {
    const host = await pool(['L40S']);
    await vm(host, 'prepare', domainXml('desk', [[F0, Q8, 'a=1']]));
    host.inject({ fail_set: 1 });
    await vm(host, 'prepare', domainXml('desk', [[F0, Q8, 'a=1']]));
    await host.run('vm prepare -', { input: domainXml('desk', [[F1, Q24]]) });
    expect([vgpusOf(host), await owners(host)]).toEqual([{ [F0]: 'nvidia-1152 a=1' }, { [F0]: 'desk' }]);
    await vm(host, 'prepare', domainXml('desk', [[F1, Q24]]));
    expect(vgpusOf(host)).toEqual({ [F1]: 'nvidia-1155' });
  });

  test("releases by the VM's UUID, whatever its name and devices are by then", async () => {
    const host = await pool(['L40S']);
    await vm(host, 'prepare', domainXml('desk', [[F0, Q8]], { uuid: A }));
    expect(await host.refused('vm prepare -', { input: domainXml('desk', [[F0, Q8]], { uuid: B }) })).toContain(
      'the VM desk has claimed it',
    );
    await vm(host, 'release', domainXml('desk', [[F0, Q8]], { uuid: B }));
    expect(await owners(host)).toEqual({ [F0]: 'desk' });
    await vm(host, 'release', domainXml('renamed', [], { uuid: A }));
    expect(vgpusOf(host)).toEqual({});
  });

  test('takes the room of a stale claim, and no more than it needs', async () => {
    const host = await pool(['L40S']);
    for (const [index, id] of [F0, F1].entries()) await vm(host, 'prepare', domainXml(`old${index}`, [[id, Q24]]));
    const input = domainXml('new', [[functionOf(GPU, 2), Q24]]);
    await host.refused('vm prepare -', { input });
    await vm(host, 'prepare', input, NO_GRACE);
    expect(Object.values(await owners(host))).toEqual([expect.stringMatching(/^old/), 'new']);
    const holder = await host.hold(functionOf(GPU, 2));
    await host.refused('gpu take -t 4Q', NO_GRACE);
    holder.kill('SIGKILL');
    await until(() => holder.signalCode);
    const id = await take(host, '-t 4Q', NO_GRACE);
    expect(await owners(host)).toEqual({ [id]: null });
  });

  test("gives a clone's mdev a new UUID when it comes in, and refuses it a plain start", async () => {
    const host = await pool(['T4']);
    const [first, clone] = ['first', 'clone'].map((name) => domainXml(name, [[A, 'GRID T4-2Q']]));
    await vm(host, 'prepare', first);
    expect(await host.refused('vm prepare -', { input: clone })).toContain('mdevctl vm start clone');
    const moved = await vm(host, 'incoming', clone);
    expect(await vm(host, 'incoming', clone)).toBe(moved);
    await vm(host, 'prepare', moved);
    expect(await owners(host)).toEqual({ [A]: 'first', [idsIn(moved)[0]]: 'clone' });
  });

  test('gives an incoming VM the same kind of device, or nothing', async () => {
    const host = await pool(['A10']);
    expect(await host.refused('vm incoming -', { input: domainXml('desk', [[F0, 'NVIDIA A10-4Q']]) })).toMatch(
      new RegExp(`desk cannot come to ${hostname()}: .*A10-4Q`),
    );
    expect(await vm(host, 'incoming', domainXml('desk', [A]))).toBe('');
  });

  test('enables the functions that a stored mdev needs', async () => {
    const host = await pool(['A10'], '4Q=1');
    const [id] = host.running();
    host.reboot();
    await vm(host, 'prepare', domainXml('desk', [id]));
    await vm(host, 'release', domainXml('desk', [id]));
    expect(host.running()).toEqual([id]);
  });

  test('stops a manual device after the last VM that has it', async () => {
    const host = new TestHost();
    host.store(A);
    for (const name of ['first', 'second']) await vm(host, 'prepare', domainXml(name, [A]));
    await vm(host, 'release', domainXml('first'));
    const holder = await host.hold(A, 'guest=third');
    await vm(host, 'release', domainXml('second', [A]));
    expect(await owners(host)).toEqual({ [A]: 'third' });
    holder.kill('SIGKILL');
    await until(() => holder.signalCode);
    await vm(host, 'release', domainXml('third', [A]));
    expect(host.running()).toEqual([]);
  });

  test('stops a device that the undo of an apply has started again', async () => {
    const host = new TestHost();
    host.store(A);
    await vm(host, 'prepare', domainXml('desk', [A]));
    host.script('veto', { 'pre/define': `[ "\${10}" != ${B} ]` });
    expect((await host.run('apply - --prune', { input: [{ matrix: [{ [B]: auto() }] }] })).stderr).toContain(
      'Undid the stop',
    );
    await vm(host, 'release', domainXml('desk'));
    expect(host.running()).toEqual([]);
  });
});

describe('under MIG', () => {
  test('a release fails while the tool is down, and finishes when it is run again', async () => {
    const host = await pool(['A100'], '--mig');
    await take(host, '-t 3-20C --owner job');
    host.inject({ fail_smi: 1000 });
    expect(await host.refused('gpu release --owner job')).toContain('nvidia-smi');
    host.inject({ fail_smi: 0 });
    await host.ok('gpu release --owner job');
    expect([vgpusOf(host), driverState(host).instances]).toEqual([{}, []]);
  });

  test('a plain stop takes the instance of a manual device along, then or later', async () => {
    const host = await pool(['A30'], '--mig');
    host.store(A, F0, definition('nvidia-689'));
    for (const fail_smi of [0, 1000]) {
      await host.ok(`start -u ${A}`);
      host.inject({ fail_smi });
      await host.ok(`stop -u ${A}`);
      expect(driverState(host).instances).toHaveLength(Number(fail_smi > 0));
    }
    host.inject({ fail_smi: 0 });
    await host.ok('gpu release --unused');
    expect(driverState(host).instances).toEqual([]);
  });

  const CHANGES = '^rename .*(/nvidia$|\\.state$|mdevctl-claims)';
  const killedAt = (at) => withFsHook({ match: CHANGES, at, signal: 'SIGKILL' });
  const TAKE = 'gpu take -t 3-20C --params a=1 --owner job';

  test.each([
    ['the same take finishes the job', TAKE, { [F0]: 'nvidia-476 a=1' }, 1],
    ['a release leaves nothing behind', 'gpu release --owner job', {}, 0],
  ])('after SIGKILL at any point of a take, %s', async (_, words, vgpus, instances) => {
    const host = await pool(['A100'], '--mig');
    let at = 1;
    for (; (await host.run(TAKE, killedAt(at))).status !== 0; at++) {
      await host.ok(words);
      expect([at, vgpusOf(host), driverState(host).instances.length]).toEqual([at, vgpus, instances]);
      await host.ok('gpu release --owner job');
    }
    expect(at).toBeGreaterThan(4);
  });

  test('after SIGKILL at any point of a release, the same release finishes it', async () => {
    const host = await pool(['A100'], '--mig');
    let at = 1;
    for (; await host.ok(TAKE), (await host.run('gpu release --owner job', killedAt(at))).status !== 0; at++) {
      await host.ok('gpu release --owner job');
      expect([at, vgpusOf(host), driverState(host).instances]).toEqual([at, {}, []]);
    }
    expect(at).toBeGreaterThan(3);
  });
});

test('GPUs whose units start together share their calls at boot, and a stopped one is passed over', async () => {
  const host = await pool(['A100', 'A100', 'A100', 'A100'], '3-20C=1 2-10C=1');
  const gpus = [GPU, OTHER, '0000:43:00.0'];
  host.reboot();
  await host.ok(`gpu stop -p ${gpus[2]}`);
  for (const gpu of gpus) host.write(`run/mdevctl/${gpu}.due`, '');
  const calls = [];
  for (const gpu of gpus) calls.push((await callsOf(host, 'nvidia-smi', `gpu start -p ${gpu} --wait 5 --boot`)).length);
  expect([calls[0] <= 12, ...calls.slice(1)]).toEqual([true, 0, 0]);
  expect([...new Set(Object.keys(vgpusOf(host)).map((id) => id.slice(5, 7)))]).toEqual(['41', '42']);
});
