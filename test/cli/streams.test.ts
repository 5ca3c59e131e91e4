import { expect, test } from 'vitest';
import { A, AP, definition, numbered, TestHost, withPreload } from '../support/host';

test('a listing of 10,000 devices reaches a slow reader whole, and is quiet when the reader leaves', async () => {
  const host = new TestHost();
  for (let number = 0; number < 10_000; number++) host.store(numbered(number));

  const slow = await host.shell('mdevctl list -d --dumpjson | { sleep 1.5; cat; }');
  expect(slow.status).toBe(0);
  const matrix = Array.from({ length: 10_000 }, (_, number) => ({ [numbered(number)]: definition() }));
  expect(slow.stdout === `${JSON.stringify([{ matrix }], null, 2)}\n`).toBe(true);

  // Touching process.stdout makes Node set a pipe non-blocking, as a sibling that shares it might.
  const unblocked = withPreload(host.write('unblock.cjs', 'process.stdout'));
  expect((await host.shell('mdevctl list -d | { sleep 1.5; wc -l; }', unblocked)).stdout).toBe('10000\n');

  const head = await host.shell('mdevctl list -d | head -n 1');
  expect(head).toEqual({ status: 0, stdout: `${numbered(0)} matrix ${AP} manual\n`, stderr: '' });
});

test('output that cannot be written is a failure', async () => {
  const result = await new TestHost().shell('mdevctl types >/dev/full');
  expect(result).toMatchObject({ status: 1, stderr: expect.stringContaining('no space left') });
});

test('a stderr that cannot be written does not stop a command', async () => {
  const host = new TestHost();
  expect((await host.shell(`mdevctl define -u ${A} -p absent -t t 2>/dev/full`)).status).toBe(0);
  expect(host.stored(A, 'absent')).toEqual(definition('t'));
});

test.each(['/dev/stdin', '-'])('--jsonfile %s reads from a socket', async (name) => {
  const host = new TestHost();
  await host.ok(`define -u ${A} -p matrix --jsonfile ${name}`, { input: definition(AP, 'auto') });
  expect(host.stored(A).start).toBe('auto');
});

test('--jsonfile waits for a slow pipe', async () => {
  const host = new TestHost();
  host.write('f', definition());
  await host.shell(`mdevctl define -u ${A} -p matrix --jsonfile <(head -c 9 f; sleep 0.3; tail -c +10 f)`);
  expect(host.stored(A)).toEqual(definition());
});

test('no control character reaches the terminal', async () => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [{ 'a\x1b': 'b\n\x1b[2J\x7f\x9b' }]));
  host.store('stray\x1b[2J');
  host.script('s', { 'pre/*': "printf '\\033[2J' >&2" });
  const { stdout, stderr } = await host.shell(`mdevctl list -dv; mdevctl list -d --dumpjson; mdevctl start -u ${A}`);
  expect(stdout).toContain(String.raw`@{0}: {"a\u001b":"b\n\u001b[2J\u007f\u009b"}`);
  expect(stderr).toContain(String.raw`s: \u001b[2J`);
  expect((stdout + stderr).replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
});
