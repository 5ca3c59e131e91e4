import fc from 'fast-check';
import { expect, test } from 'vitest';
import { A, AP, B, C, CALLOUTS, definition, NVIDIA, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const start = fc.constantFrom('auto', 'auto', 'manual');
const placed = fc.oneof(
  fc
    .tuple(start, fc.subarray([{ assign_adapter: '5' }, { assign_domain: '6' }]))
    .map(([mode, attrs]) => ['matrix', definition(AP, mode, attrs)]),
  // A T4 runs one size at a time, so only one of its types is ever started.
  fc
    .tuple(start, fc.boolean())
    .map(([mode, isLarge]) => [NVIDIA, isLarge ? definition('nvidia-231') : definition('nvidia-222', mode)]),
);
const hostFile = fc
  .dictionary(fc.constantFrom(A, B, C), placed, { minKeys: 1 })
  .map((devices) => Object.entries(devices).map(([uuid, [parent, json]]) => ({ [parent]: [{ [uuid]: json }] })));

/** Vetoes the step that `run/victim` names, however often it is tried. */
const SABOTEUR = `#!/bin/sh
read -r victim <"\${0%/usr/*}/run/victim"
[ "$4 $6 \${10} \${12}" != "pre $victim" ]`;

test('whichever step of a plan fails, the host is as it was', async () => {
  const failedActions = new Set();
  await fc.assert(
    fc.asyncProperty(hostFile, hostFile, fc.boolean(), async (initial, wanted, prune) => {
      const host = new TestHost();
      expect((await runInProcess(host.root, ['apply', host.write('initial', initial)])).status).toBe(0);
      const apply = (...flags) =>
        runInProcess(host.root, ['apply', host.path('wanted'), ...flags, ...(prune ? ['--prune'] : [])]);
      host.write('wanted', wanted);
      host.write(`${CALLOUTS}/saboteur`, SABOTEUR, 0o755);
      const before = host.snapshot();
      const { changes } = JSON.parse((await apply('--dry-run', '--dumpjson')).stdout);

      for (const { action, uuid, parent } of changes) {
        host.write('run/victim', `${action} ${uuid} ${parent}\n`);
        expect(await apply()).toMatchObject({ status: 1, stderr: expect.stringContaining(`cannot ${action} ${uuid}`) });
        expect(host.snapshot()).toEqual(before);
        failedActions.add(action);
      }
      host.write('run/victim', '\n');
      expect(JSON.parse((await apply('--dumpjson')).stdout).changes).toEqual(changes);
      expect(await apply()).toMatchObject({ status: 0, stdout: '' });
    }),
    { seed: 5, numRuns: 10 },
  );
  expect(failedActions).toEqual(new Set(['define', 'modify', 'undefine', 'start', 'stop']));
});
