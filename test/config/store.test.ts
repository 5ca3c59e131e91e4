import { chmodSync, chownSync, lstatSync, readdirSync, readlinkSync, statSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, definition, TestHost } from '../support/host';

const DIRECTORY = 'etc/mdevctl.d/matrix';

test('a rewrite keeps the mode, the owner and a link', async () => {
  const host = new TestHost();
  host.store(B);
  const target = host.write('elsewhere/device.json', definition());
  chmodSync(target, 0o640);
  if (process.getuid() === 0) chownSync(target, 12, 34);
  symlinkSync('../../../elsewhere/device.json', host.path(`${DIRECTORY}/${A}`));
  const { mode, uid, gid } = statSync(target);
  await host.ok(`modify -u ${A} -a`);
  expect(readlinkSync(host.path(`${DIRECTORY}/${A}`))).toBe('../../../elsewhere/device.json');
  expect(statSync(target)).toMatchObject({ mode, uid, gid });
  expect(host.stored(A).start).toBe('auto');

  await host.ok(`undefine -u ${A}`);
  expect([host.stored(A), host.exists('elsewhere/device.json')]).toEqual([undefined, true]);
});

test('a file with an upper-case name is changed in place', async () => {
  const host = new TestHost();
  host.store(A.toUpperCase());
  await host.ok(`modify -u ${A} -a`);
  expect(readdirSync(host.path(DIRECTORY))).toEqual([A.toUpperCase()]);
  expect(await host.ok('list -d')).toBe(`${A} matrix ${AP} auto\n`);
});

test('of two names for one UUID the canonical one counts, and undefine removes both', async () => {
  const host = new TestHost();
  host.store(A.toUpperCase(), 'matrix', definition('other'));
  host.store(A);
  const stderr = expect.stringContaining(A.toUpperCase());
  expect(await host.run('list -d')).toEqual({ status: 0, stdout: `${A} matrix ${AP} manual\n`, stderr });
  await host.ok(`undefine -u ${A}`);
  expect(readdirSync(host.path(DIRECTORY))).toEqual([]);
});

test('names that are not UUIDs are passed over, dot files and scripts.d silently', async () => {
  const host = new TestHost();
  for (const name of ['README', 'matrix/.swp', `scripts.d/${A}`, `.git/${A}`]) host.write(`etc/mdevctl.d/${name}`, 'x');
  expect(await host.run('list -d')).toEqual({ status: 0, stdout: '', stderr: '' });
  host.store(`${A}.bak`);
  expect(await host.run('list -d')).toEqual({ status: 0, stdout: '', stderr: expect.stringContaining('.bak') });
});

const BAD_FILES = [
  ['echo x=y >', 'not valid JSON'],
  ['mkfifo', 'FIFO'],
  ['mkdir', 'directory'],
  ['ln -s gone', 'link to a file that does not exist'],
  [`ln -s ${A}`, 'symbolic links'],
  ['truncate -s 2M', 'limit'],
];

test.each(BAD_FILES)('what `%s` leaves hides nothing else, and can be removed or replaced', async (command, fault) => {
  const host = new TestHost();
  host.store(B);
  await host.shell(`${command} ${DIRECTORY}/${A}`);
  const stderr = expect.stringMatching(new RegExp(`matrix/${A}: .*${fault}`));
  expect(await host.run('list -d')).toEqual({ status: 0, stdout: `${B} matrix ${AP} manual\n`, stderr });
  for (const aimed of ['start', 'modify -a', 'undefine'])
    expect(await host.refused(`${aimed} -u ${A}`)).toEqual(stderr);

  await host.ok(`undefine -u ${A} --force`);
  expect(readdirSync(host.path(DIRECTORY))).toEqual([B]);
  await host.shell(`${command} ${DIRECTORY}/${A}`);
  await host.ok(`modify -u ${A} --jsonfile -`, { input: definition() });
  expect(host.stored(A)).toEqual(definition());
});

test('replacing a link to a FIFO leaves the FIFO alone', async () => {
  const host = new TestHost();
  host.store(B);
  await host.shell(`mkfifo fifo && ln -s "$PWD/fifo" ${DIRECTORY}/${A}`);
  await host.ok(`modify -u ${A} --jsonfile -`, { input: definition() });
  expect([lstatSync(host.path('fifo')).isFIFO(), host.stored(A)]).toEqual([true, definition()]);
});

test("a parent's directory that cannot be listed hides no other", async () => {
  const host = new TestHost();
  host.store(A);
  host.store(B, 'closed');
  chmodSync(host.path('etc/mdevctl.d/closed'), 0);
  const result = await host.runUnprivileged('list -d');
  chmodSync(host.path('etc/mdevctl.d/closed'), 0o755);
  expect(result).toEqual({
    status: 0,
    stdout: `${A} matrix ${AP} manual\n`,
    stderr: expect.stringContaining('closed'),
  });
});
