import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { A, AP, BIN, definition, PROJECT, TestHost } from '../support/host';
import { blocksIn, pathWithVirsh, readPage, replay } from '../support/transcript';

const missing = (program) => spawnSync(program, ['--version']).error !== undefined;

test("the README's transcript is true", async () => {
  const host = new TestHost({ simulated: false });
  symlinkSync(BIN, host.path('bin'));
  await replay(host, blocksIn(readPage('README.md'), 'console'));
});

test('the README leads from a bare card to a running VM', async () => {
  const host = new TestHost({ cards: ['L40S'] });
  host.domain('desk-7');
  host.write('usr/bin/systemctl', '#!/bin/sh\n', 0o755);
  const steps = blocksIn(readPage('README.md'), 'sh').find((block) => block.includes('virsh start'));
  const inSandbox = steps.replace(/ \/(usr|etc)\//g, ' ./$1/');
  const { status, stderr } = await host.shell(`set -e\n${inSandbox}`, { env: { PATH: pathWithVirsh(host) } });
  expect([status, stderr]).toEqual([0, expect.not.stringMatching(/Error|Warning/)]);
  expect(JSON.parse(await host.ok('status --dumpjson'))).toMatchObject([{ name: 'NVIDIA L40S-4Q', owner: 'desk-7' }]);
});

const PAGES = readdirSync(`${PROJECT}/docs`).map((name) => `docs/${name}`);

test('the README links every page', () => {
  expect(PAGES.filter((page) => !readPage('README.md').includes(`](${page})`))).toEqual([]);
});

test.each(['README.md', ...PAGES])('the links of %s lead somewhere', (page) => {
  const anchorsOf = (path) =>
    [...readPage(path).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const isBroken = ([, file, anchor]) => {
    const path = file ? join(dirname(page), file) : page;
    return !existsSync(`${PROJECT}/${path}`) || (anchor && !anchorsOf(path).includes(anchor));
  };
  const links = [...readPage(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)];
  expect(links.filter(isBroken).map(([link]) => link)).toEqual([]);
});

test.for([
  ['gpus', []],
  ['settings', []],
  ['vms', []],
  ['hosts', ['ansible-playbook']],
  ['automation', ['jq', 'python3']],
])('docs/%s.md is true', async ([page, programs], { skip }) => {
  if (programs.some(missing)) skip();
  const host = new TestHost({ simulated: false });
  for (const name of ['ansible', 'hooks', 'rpc']) cpSync(`${PROJECT}/examples/${name}`, host.root, { recursive: true });
  await replay(host, blocksIn(readPage(`docs/${page}.md`), 'console'));
});

test("the fleet's file in docs/hosts.md can be applied", async () => {
  const host = new TestHost({ cards: ['L40S', 'L40S', 'A100', 'Intel'] });
  const [input] = blocksIn(readPage('docs/hosts.md'), 'jsonc');
  await host.ok('apply -', { input });
  expect(JSON.parse(await host.ok('status --dumpjson')).filter(({ running }) => running)).toHaveLength(
    3 + 12 + 3 + 4 + 1,
  );
});

const HELP_EXAMPLES = COMMANDS.flatMap(({ name, examples }) => examples.map(([words]) => `${name} ${words}`));

test.each(HELP_EXAMPLES)('the help example `mdevctl %s` works', async (example) => {
  const host = new TestHost();
  host.write('host.json', []);
  if (example.includes('vm ')) {
    host.write('desk-7.xml', host.domain('desk-7', A));
    host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
  }
  if (!example.startsWith('define')) host.store(A);
  if (!example.startsWith('start ')) await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  const making = example.startsWith('gpu modify') ? 'gpu set -p 81:00.0 4Q=1' : 'gpu take -t T4-1B';
  const ID = example.includes('$ID') ? /[\da-f-]{36}/.exec(await host.ok(making))[0] : '';
  const { status, stderr } = await host.shell(`mdevctl ${example}`, { env: { UUID: A, ID } });
  expect([status, stderr]).toEqual([0, expect.not.stringMatching(/Error|Warning/)]);
});

test("the man page's examples work", async () => {
  const host = new TestHost();
  const [, section] = readFileSync(`${PROJECT}/man/mdevctl.8`, 'utf8').split('.SH EXAMPLES');
  const script = [...section.matchAll(/^\.EX\n([^]*?)^\.EE/gm)].map((match) => match[1].replaceAll('\\-', '-'));
  expect(await host.shell(`set -e\n${script.join('')}`)).toEqual({ status: 0, stdout: '', stderr: '' });
  expect(host.stored(host.running()[0])).toEqual(definition(AP, 'auto', [{ assign_adapter: '5' }]));
});

test('the demo runs to its end', async () => {
  const { status, stdout } = await new TestHost().spawn(`${PROJECT}/scripts/demo`, []);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/All is well: .* 2 definitions.*\n$/)]);
});
