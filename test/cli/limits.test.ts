import { expect, test } from 'vitest';
import { A, AP, definition, TestHost } from '../support/host';

const DEFINE = `define -u ${A} -p matrix`;
const nested = (depth) => `{"mdev_type":"t","start":"auto","x":${'['.repeat(depth - 1)}${']'.repeat(depth - 1)}}`;

async function refusedInOneGibibyte(host, words) {
  const { status, stderr } = await host.shell(`ulimit -d 1048576 && mdevctl ${words}`);
  expect(status).toBe(1);
  expect(host.stored(A)).toBeUndefined();
  return stderr;
}

test('an endless file is refused', async () => {
  const host = new TestHost();
  expect(await refusedInOneGibibyte(host, `${DEFINE} --jsonfile /dev/zero`)).toContain('limit of 1 MiB');
  expect(await refusedInOneGibibyte(host, 'apply /dev/zero')).toContain('limit of 64 MiB');
});

test('JSON may nest 64 levels and no more', async () => {
  const host = new TestHost();
  host.write('deep', nested(65));
  host.write('abyss', '['.repeat(60_000_000));
  expect(await refusedInOneGibibyte(host, `${DEFINE} --jsonfile deep`)).toContain('limit of 64 levels');
  expect(await refusedInOneGibibyte(host, 'apply abyss')).toContain('limit of 64 levels');
  await host.ok(`${DEFINE} --jsonfile -`, { input: nested(64) });
});

test('a file within the size limit cannot exhaust memory either, and a large sound one is read', async () => {
  const host = new TestHost();
  host.write('swarm', `[${'{},'.repeat(20_000_000)}{}]`);
  expect(await refusedInOneGibibyte(host, 'apply swarm')).toContain('limit of 5000000 values');
  const input = `[{"matrix": [${' '.repeat(3_000_000)}{"${A}": ${JSON.stringify(definition())}}]}]`;
  expect(await host.ok('apply -', { input })).toBe(`define ${A} matrix\n`);
});

test.each(['yes', 'yes >&2'])('a script that floods its output with `%s` is ended', async (flood) => {
  const host = new TestHost();
  host.script('s', { 'pre/*': flood });
  const stderr = await refusedInOneGibibyte(host, `${DEFINE} -t ${AP}`);
  expect(stderr).toContain('limit of 1 MiB');
  expect(stderr.length).toBeLessThan(1000);
});

test('a value may have 4095 bytes and no more', async () => {
  const host = new TestHost();
  host.store(A);
  await host.ok(`modify -u ${A} --addattr a --value ${'x'.repeat(4095)}`);
  expect(await host.refused(`modify -u ${A} --addattr a --value ${'é'.repeat(2048)}`)).toContain('limit of 4095');
});

test('a definition that would be too large to read back is not written', async () => {
  const input = definition(AP, 'auto', Array(60_000).fill({ a: '' }));
  expect(await new TestHost().refused(`${DEFINE} --jsonfile -`, { input })).toContain('limit of 1 MiB');
});
