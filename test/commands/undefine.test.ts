import { expect, test } from 'vitest';
import { A, definition, INTEL, NVIDIA, TestHost } from '../support/host';

test('removes a UUID under one parent or under all, and leaves it running', async () => {
  const host = new TestHost();
  for (const parent of [INTEL, NVIDIA, 'matrix']) host.store(A, parent);
  await host.ok(`start -u ${A} -p matrix`);
  await host.ok(`undefine -u ${A} -p ${INTEL}`);
  expect(await host.refused(`undefine -u ${A} -p ${INTEL}`)).toContain(`defined under ${NVIDIA}, matrix`);
  await host.ok(`undefine -u ${A}`);
  expect(await host.ok('list -d')).toBe('');
  expect(host.running()).toEqual([A]);
});

test('carries on past a failure, and then exits 1', async () => {
  const host = new TestHost();
  host.store(A, INTEL);
  host.store(A, NVIDIA);
  host.script('s', { 'pre/*': `[ "\${12}" != ${INTEL} ]` });
  expect((await host.run(`undefine -u ${A}`)).status).toBe(1);
  expect([host.stored(A, INTEL), host.stored(A, NVIDIA)]).toEqual([definition(), undefined]);
});
