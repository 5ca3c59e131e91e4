import fc from 'fast-check';
import { expect, test } from 'vitest';
import { A, B, C, INTEL, NVIDIA, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const TYPES = { [INTEL]: 'i915-GVTg_V5_4', [NVIDIA]: 'nvidia-234' };
const ROOM = { [INTEL]: 2, [NVIDIA]: 1 };

/** The rules in a few lines. Each method says whether the command succeeds. */
class Model {
  defined = new Map();
  running = new Map();

  define({ uuid, parent }) {
    return !this.defined.has(`${parent} ${uuid}`) && !!this.defined.set(`${parent} ${uuid}`, 'manual');
  }

  undefine({ uuid }) {
    return this.parentsOf(uuid).filter((parent) => this.defined.delete(`${parent} ${uuid}`)).length > 0;
  }

  modify({ uuid }) {
    const parents = this.parentsOf(uuid);
    return parents.length === 1 && !!this.defined.set(`${parents[0]} ${uuid}`, 'auto');
  }

  start({ uuid, parent }) {
    const used = [...this.running.values()].filter((other) => other === parent).length;
    return !this.running.has(uuid) && used < ROOM[parent] && !!this.running.set(uuid, parent);
  }

  stop({ uuid }) {
    return this.running.delete(uuid);
  }

  parentsOf(uuid) {
    return [INTEL, NVIDIA].filter((parent) => this.defined.has(`${parent} ${uuid}`));
  }

  listings() {
    const listings = ['', ''];
    for (const parent of [INTEL, NVIDIA]) {
      for (const uuid of [A, B, C]) {
        const [start, runs] = [this.defined.get(`${parent} ${uuid}`), this.running.get(uuid) === parent];
        const line = `${uuid} ${parent} ${TYPES[parent]} ${start ?? 'manual'}`;
        if (runs) listings[0] += `${line}${start ? ' (defined)' : ''}\n`;
        if (start) listings[1] += `${line}${runs ? ' (active)' : ''}\n`;
      }
    }
    return listings;
  }
}

function wordsFor({ command, uuid, parent }) {
  const place = ['-p', parent, '-t', TYPES[parent]];
  return [command, '-u', uuid, ...({ define: place, start: place, modify: ['--auto'] }[command] ?? [])];
}

test('any sequence of commands agrees with the model', async () => {
  const step = fc.record({
    command: fc.constantFrom('define', 'define', 'undefine', 'modify', 'start', 'start', 'stop'),
    uuid: fc.constantFrom(A, B, C),
    parent: fc.constantFrom(INTEL, NVIDIA),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 8, maxLength: 20 }), async (steps) => {
      const [{ root }, model] = [new TestHost(), new Model()];
      for (const next of steps) {
        expect((await runInProcess(root, wordsFor(next))).status).toBe(model[next.command](next) ? 0 : 1);
        const listings = [await runInProcess(root, ['list']), await runInProcess(root, ['list', '-d'])];
        expect(listings.map(({ stdout }) => stdout)).toEqual(model.listings());
      }
    }),
    { seed: 4, numRuns: 20 },
  );
});
