import fc from 'fast-check';
import { expect, test } from 'vitest';
import { gpuState, vgpusOf } from '../support/gpus';
import { A10, L40S, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const GPUS = {
  [L40S]: { gigabytes: 48, types: { 'nvidia-1152': 8, 'nvidia-1155': 24 } },
  [A10]: { gigabytes: 24, types: { 'nvidia-593': 4, 'nvidia-595': 8 } },
};

const aim = fc
  .constantFrom(L40S, A10)
  .chain((gpu) => fc.record({ gpu: fc.constant(gpu), type: fc.constantFrom(...Object.keys(GPUS[gpu].types)) }));
/** The number of the creation that the driver refuses, if any. */
const fault = fc.option(fc.nat(2), { nil: undefined, freq: 2 });
const params = fc.constantFrom('a=1', 'b=2');
const action = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.record({
      verb: fc.constant('set'),
      aim,
      count: fc.integer({ min: 1, max: 4 }),
      prune: fc.boolean(),
      params,
      fault,
    }),
  },
  { weight: 2, arbitrary: fc.record({ verb: fc.constant('take'), aim, params, fault }) },
  { weight: 2, arbitrary: fc.record({ verb: fc.constant('release'), pick: fc.nat(), undefine: fc.boolean() }) },
  fc.record({ verb: fc.constant('clear'), aim }),
  fc.record({ verb: fc.constant('reboot'), fault, tool: fc.constantFrom('fail_lock', 'fail_silent') }),
);

/** The model is a list of `{id, gpu, type, params, stored, running}`. The program chooses ids, and must then keep them. */
class World {
  host = new TestHost();
  vgpus = [];
  enabled = new Set();
  storedGpus = new Set();

  run = (...words) => runInProcess(this.host.root, ['gpu', ...words]);

  /** Runs a command that must succeed exactly if `possible`, and must otherwise change nothing. */
  async attempt(possible, words) {
    const before = gpuState(this.host);
    const result = await this.run(...words);
    expect(result.status, `${words.join(' ')}: ${result.stderr}`).toBe(possible ? 0 : 1);
    if (!possible) expect(gpuState(this.host)).toEqual(before);
    return result.stdout.trim();
  }

  arm(fault) {
    this.host.inject({ fail_set_after: fault ?? 0, fail_set: fault === undefined ? 0 : 1 });
  }

  async set({ aim: { gpu, type }, count, prune, params, fault }) {
    const here = this.vgpus.filter((vgpu) => vgpu.gpu === gpu);
    const rank = ({ stored }) => Number(stored);
    const alike = here
      .filter((vgpu) => vgpu.type === type)
      .sort((a, b) => rank(b) - rank(a) || a.id.localeCompare(b.id));
    const kept = alike.slice(0, count);
    const left = prune ? [] : here.filter((vgpu) => !kept.includes(vgpu));
    const starts = count + left.length - [...kept, ...left].filter(({ running }) => running).length;
    const fits = (count + left.length) * GPUS[gpu].types[type] <= GPUS[gpu].gigabytes;
    const isAccepted = fits && left.every((vgpu) => vgpu.type === type);
    const possible = isAccepted && !(fault < starts);
    this.arm(fault);
    await this.attempt(possible, [
      'set',
      '-p',
      gpu,
      `${type}=${count}`,
      '--params',
      params,
      ...(prune ? ['--prune'] : []),
    ]);
    if (isAccepted) this.enabled.add(gpu);
    if (!possible) return false;
    this.storedGpus.add(gpu);
    for (const vgpu of left) vgpu.running = true;
    this.vgpus = this.vgpus.filter((vgpu) => vgpu.gpu !== gpu || kept.includes(vgpu) || left.includes(vgpu));
    const made = Object.keys(vgpusOf(this.host)).filter((id) => !this.vgpus.some((vgpu) => vgpu.id === id));
    expect(made).toHaveLength(count - kept.length);
    for (const vgpu of [...kept, ...made.map((id) => this.add(id, gpu, type))])
      Object.assign(vgpu, { params, stored: true, running: true });
    return true;
  }

  add(id, gpu, type) {
    this.vgpus.push({ id, gpu, type, stored: false, running: true });
    return this.vgpus.at(-1);
  }

  async take({ aim: { gpu, type }, params, fault }) {
    const here = this.vgpus.filter((vgpu) => vgpu.gpu === gpu);
    // Stored vGPUs keep their room while they are stopped.
    const fits = (here.length + 1) * GPUS[gpu].types[type] <= GPUS[gpu].gigabytes;
    const possible = this.enabled.has(gpu) && fits && here.every((vgpu) => vgpu.type === type) && fault !== 0;
    this.arm(fault);
    const id = await this.attempt(possible, ['take', '-p', gpu, '-t', type, '--params', params]);
    expect(this.vgpus.map((vgpu) => vgpu.id)).not.toContain(id);
    if (possible) this.add(id, gpu, type).params = params;
    return possible;
  }

  async release({ pick, undefine }) {
    const vgpu = this.vgpus[pick % this.vgpus.length];
    if (!vgpu) return false;
    const possible = vgpu.running || undefine;
    await this.attempt(possible, ['release', vgpu.id, ...(undefine ? ['--undefine'] : [])]);
    Object.assign(vgpu, { running: false, stored: vgpu.stored && !undefine });
    this.vgpus = this.vgpus.filter(({ stored, running }) => stored || running);
    return possible;
  }

  async clear({ aim: { gpu } }) {
    await this.attempt(true, ['clear', '-p', gpu]);
    this.vgpus = this.vgpus.filter((vgpu) => vgpu.gpu !== gpu);
    this.storedGpus.delete(gpu);
    return true;
  }

  async reboot({ fault, tool }) {
    this.host.reboot();
    this.arm(fault);
    this.host.inject({ [tool]: 1 });
    await this.attempt(true, ['start', '--wait', '60']);
    this.vgpus = this.vgpus.filter(({ stored }) => stored).map((vgpu) => ({ ...vgpu, running: true }));
    this.enabled = new Set(this.storedGpus);
    return true;
  }

  async check() {
    const running = this.vgpus.filter((vgpu) => vgpu.running);
    expect(vgpusOf(this.host)).toEqual(
      Object.fromEntries(running.map(({ id, type, params }) => [id, `${type} ${params}`])),
    );
    const rows = JSON.parse((await runInProcess(this.host.root, ['status', '--dumpjson'])).stdout);
    expect(rows.map((row) => `${row.id} ${row.gpu} ${row.type} ${row.defined} ${row.running}`).sort()).toEqual(
      this.vgpus.map((vgpu) => `${vgpu.id} ${vgpu.gpu} ${vgpu.type} ${vgpu.stored} ${vgpu.running}`).sort(),
    );
  }
}

test('GPUs follow a model through commands, reboots and faults', async () => {
  const seen = new Set();
  await fc.assert(
    fc.asyncProperty(fc.array(action, { minLength: 12, maxLength: 16 }), async (actions) => {
      const world = new World();
      for (const each of actions) {
        seen.add(`${each.verb} ${await world[each.verb](each)}`);
        await world.check();
      }
    }),
    { seed: 9, numRuns: Number(process.env.PROPERTY_RUNS ?? 12), endOnFailure: true },
  );
  expect(seen.size).toBe(8);
});
