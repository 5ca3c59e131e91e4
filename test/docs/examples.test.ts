import { spawnSync } from 'node:child_process';
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { A, AP, BIN, definition, PROJECT, scratchDirectory, TestHost } from '../support/host';

const missing = (program) => spawnSync(program, ['--version']).error !== undefined;

/** Types a page's `console` blocks into one shell, and expects to see what the page shows. */
async function replay(host, page) {
  const blocks = readFileSync(`${PROJECT}/${page}`, 'utf8').matchAll(/^```console\n([^]*?)^```$/gm);
  const transcript = [...blocks].map((match) => match[1]).join('');
  const commands = [...transcript.matchAll(/^\$ (.*)$/gm)].map((match) => match[1]);
  const typed = 'for line; do printf "$ %s\\n" "$line"; eval "$line" 2>&1 </dev/null; done | cat';
  const env = {
    HOME: host.root,
    TMPDIR: scratchDirectory(),
    LANG: 'C.UTF-8',
    ANSIBLE_REMOTE_TMP: host.path('ansible'),
  };
  expect(commands.length).toBeGreaterThan(0);
  const { stdout } = await host.spawn('bash', ['--norc', '-c', typed, 'bash', ...commands], { env });
  // Only root is shown who uses a device.
  expect(process.getuid() === 0 ? stdout : stdout.replace(/running {2}\?/g, 'running  -')).toBe(transcript);
}

test("the README's transcript is true", async () => {
  const host = new TestHost({ simulated: false });
  symlinkSync(BIN, host.path('bin'));
  await replay(host, 'README.md');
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
  await replay(host, `docs/${page}.md`);
});

test("the fleet's file in docs/hosts.md can be applied", async () => {
  const host = new TestHost({ cards: ['L40S', 'L40S', 'A100', 'Intel'] });
  const [, input] = /^```jsonc\n([^]*?)^```$/m.exec(readFileSync(`${PROJECT}/docs/hosts.md`, 'utf8'));
  await host.ok('apply -', { input });
  expect(JSON.parse(await host.ok('status --dumpjson')).filter(({ running }) => running)).toHaveLength(
    3 + 12 + 3 + 4 + 1,
  );
});

const HELP_EXAMPLES = COMMANDS.flatMap(({ name, examples }) => examples.map(([words]) => `${name} ${words}`));

test.each(HELP_EXAMPLES)('the help example `mdevctl %s` works', async (example) => {
  const host = new TestHost();
  host.write('host.json', []);
  if (example.startsWith('vm ')) {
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
