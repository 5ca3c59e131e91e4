// What holds for every form. MDEVCTL_TEST_PROGRAMS and MDEVCTL_TEST_NODES, both lists as in PATH, add other builds of
// mdevctl, and other Nodes for bin/mdevctl. test/packaging/run sets them.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { A, AP, BIN, CALLOUTS, fixture, letGo, PAUSE, reached, TestHost } from '../support/host';

const listed = (name) => process.env[name]?.split(':') ?? [];
const FORMS = [
  ...[process.execPath, ...listed('MDEVCTL_TEST_NODES')].map((node) => [`${BIN}/mdevctl`, dirname(node)]),
  ...listed('MDEVCTL_TEST_PROGRAMS').map((program) => [program, dirname(process.execPath)]),
];

const DEFINE = ['define', '-u', A, '-p', 'matrix', '-t', AP];
const QUIET = { status: 0, stdout: '', stderr: '' };
const HARDENED = fixture('scripts/without-executable-memory');
const succeeds = (program, ...args) => spawnSync(program, args).status === 0;

const canHarden = succeeds(HARDENED, '/bin/true');

test.skipIf(!canHarden)('a plain Node cannot run where executable memory is forbidden', () => {
  expect(succeeds(HARDENED, process.execPath, '-e', '0')).toBe(false);
});

describe.each(FORMS)('%s, with %s on PATH', (program, nodeDirectory) => {
  const PATH = `${nodeDirectory}:${process.env.PATH}`;
  const options = (env = {}) => ({ env: { PATH, ...env } });

  test.skipIf(!canHarden)('runs quietly where executable memory is forbidden', async () => {
    const host = new TestHost();
    host.script('s');
    expect(await host.spawn(HARDENED, [program, ...DEFINE], options())).toEqual(QUIET);
    expect(host.takeTrace()).toEqual(['s pre/define', 's post/define/success']);
    expect(await host.spawn(HARDENED, [program, '--help'], options())).toMatchObject({ status: 0, stderr: '' });
  });

  test.each([undefined, ''])('runs with PATH set to %j', async (PATH) => {
    const host = new TestHost();
    host.write('node', '#!/bin/sh\necho "the working directory is not on PATH" >&2', 0o755);
    expect(await host.spawn(program, DEFINE, { env: { PATH } })).toEqual(QUIET);
    expect(host.stored(A)).toBeDefined();
  });

  test.each(['--require ./marker.cjs', '--no-such-flag', '', undefined])(
    "ignores NODE_OPTIONS=%j, and gives scripts the caller's environment",
    async (NODE_OPTIONS) => {
      const host = new TestHost();
      host.write('marker.cjs', 'console.error("loaded")');
      host.write(`${CALLOUTS}/s`, '#!/bin/sh\ncat /proc/$$/environ >environment', 0o755);
      // bin/mdevctl is a shell script, and shells keep PWD, SHLVL and _ for themselves.
      const env = { PATH, MDEVCTL_ENV_ROOT: host.root, NODE_OPTIONS, node: ' two\nlines ' };
      expect(await host.spawn(program, DEFINE, { env })).toEqual(QUIET);
      const seen = host
        .read('environment')
        .split('\0')
        .filter((entry) => !/^(PWD=|SHLVL=|_=|$)/.test(entry));
      const given = Object.entries(env).flatMap(([name, value]) => (value === undefined ? [] : `${name}=${value}`));
      expect(seen.sort()).toEqual(given.sort());
    },
  );

  test('is the process that was started, is called mdevctl, and opens no debugger on SIGUSR1', async () => {
    const host = new TestHost();
    host.script('s', { 'pre/*': `echo $PPID >parent; ${PAUSE}` });
    const running = host.spawn(program, DEFINE, options());
    await reached(host);
    expect(Number(host.read('parent'))).toBe(running.child.pid);
    expect(readFileSync(`/proc/${running.child.pid}/comm`, 'utf8')).toBe('mdevctl\n');
    running.child.kill('SIGUSR1');
    letGo(host);
    expect(await running).toEqual(QUIET);
  });

  test.skipIf(!succeeds('python3', '-V')).each([
    ['at its end', 0],
    ['on SIGINT', 2],
    ['on SIGTERM', 15],
  ])("leaves a pager's terminal modes alone %s", async (_, signal) => {
    const args = [String(signal), program, 'apply', 'input'];
    const { stdout } = await new TestHost().spawn(fixture('scripts/beside-a-pager'), args, options());
    expect(stdout).toBe(`${signal && -signal} kept\n`);
  });
});
