import { readFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { version } from '../../package.json';
import { COMMANDS } from '../../src/cli/commands';
import { A, AP, BIN, PROJECT, TestHost, withFsHook } from '../support/host';

test.each(['--version', '-V', 'version'])('%s prints the version', async (word) => {
  expect(await new TestHost().ok(word)).toBe(`mdevctl ${version}\n`);
});

test('both programs run through a symbolic link, and a link named lsmdev is lsmdev', async () => {
  const host = new TestHost();
  symlinkSync(`${BIN}/mdevctl`, host.path('lsmdev'));
  symlinkSync(`${BIN}/lsmdev`, host.path('other'));
  expect((await host.shell('./lsmdev -V && ./other -V')).stdout).toBe(`lsmdev ${version}\n`.repeat(2));
});

test.each(['', 'frobnicate', '--bogus', 'help frobnicate', 'version now', 'list extra'])(
  '`mdevctl %s` exits 2 with a message on stderr',
  async (words) => {
    const stderr = expect.stringMatching(/^Error: [^]*--help/);
    expect(await new TestHost().run(words)).toEqual({ status: 2, stdout: '', stderr });
  },
);

test('the overview names every command', async () => {
  const help = await new TestHost().ok('--help');
  for (const { name } of COMMANDS) expect(help).toMatch(new RegExp(`^  ${name} `, 'm'));
});

const manual = readFileSync(`${PROJECT}/man/mdevctl.8`, 'utf8').replaceAll('\\-', '-');
const spellings = ({ options }) =>
  Object.entries(options)
    .filter(([, spec]) => !spec.operand)
    .map(([name, { short }]) => (short ? `-${short}, --${name}` : `--${name}`));
const optionsIn = (roff) => [...roff.matchAll(/^\.TP\n\.BI? "?((?:-\w, )?--[\w-]+)/gm)].map((match) => match[1]).sort();

test.each(COMMANDS)('help and the man page give the options of $name', async (command) => {
  const help = await new TestHost().ok(`help ${command.name}`);
  for (const spelling of spellings(command)) expect(help).toContain(spelling);
  expect(help).toMatch(new RegExp(`Examples:\n.*\n  mdevctl ${command.name}`));
  const section = manual.split(`\n.SS ${command.name}\n`)[1].split(/^\.S[SH] /m)[0];
  expect(optionsIn(section)).toEqual(spellings(command).sort());
});

test("lsmdev's man page gives its options", () => {
  const page = readFileSync(`${PROJECT}/man/lsmdev.8`, 'utf8').replaceAll('\\-', '-');
  const list = COMMANDS.find(({ name }) => name === 'list');
  expect(optionsIn(page)).toEqual([...spellings(list), '-h, --help', '-V, --version'].sort());
});

test('MDEVCTL_LOG sets what is logged', async () => {
  const host = new TestHost();
  host.script('s');
  const define = async (level) => (await host.run('define -p absent -t t', { env: { MDEVCTL_LOG: level } })).stderr;
  expect(await define('error')).toBe('');
  expect(await define('warn')).toMatch(/^Warning: the parent absent/);
  expect(await define('debug')).toContain('Debug: running');
  expect(await define('loud')).toContain('ignoring MDEVCTL_LOG');
});

test('a malformed time limit is refused', async () => {
  const env = { MDEVCTL_CALLOUT_TIMEOUT: '2m' };
  expect(await new TestHost().refused(`define -p matrix -t ${AP}`, { env })).toContain('MDEVCTL_CALLOUT_TIMEOUT');
});

test('a command loads a library only when it has work for it', async () => {
  const host = new TestHost();
  host.store(A);
  const loaded = async (words) => {
    host.write('log', '');
    await host.ok(words, withFsHook({ log: host.path('log') }));
    return [...host.read('log').matchAll(/^open .*\/(execa|yargs)\.js$/gm)].map((match) => match[1]);
  };
  expect(await loaded(`modify -u ${A} -a`)).toEqual([]);
  expect(await loaded('--help')).toEqual(['yargs']);
  host.script('s');
  expect(await loaded(`modify -u ${A} -m`)).toEqual(['execa']);
});

test.each(COMMANDS)('the usage of $name fits 80 columns, and goes on under its options', async ({ name }) => {
  const [first, ...rest] = (await new TestHost().ok(`${name} --help`)).split('\n\n')[0].split('\n');
  const indent = `Usage: mdevctl ${name} `.length;
  expect([first, ...rest].filter((line) => line.length > 80)).toEqual([]);
  expect(rest.map((line) => line.search(/\S/))).toEqual(rest.map(() => indent));
});
