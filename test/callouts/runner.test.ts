import { expect, onTestFinished, test } from 'vitest';
import { processStatus } from '../../src/system/processes';
import { A, AP, CALLOUTS, definition, letGo, PAUSE, TestHost, until } from '../support/host';

const DEFINE = `define -u ${A} -p matrix`;
const large = definition(AP, 'auto', Array(100).fill({ a: 'x'.repeat(4000) }));

test('a script can open its three streams by name', async () => {
  const host = new TestHost();
  const text = '[ $4 = pre ] || exit 0; echo first >&2; echo x >/dev/stdout; sleep 0.1; cat /dev/stdin >/dev/stderr';
  host.write(`${CALLOUTS}/s`, `#!/bin/sh -e\n${text}`, 0o755);
  expect((await host.run(`${DEFINE} -t ${AP}`)).stderr).toBe(`s: first\ns: ${JSON.stringify(definition())}\n`);
});

test('a large input arrives whole, even after a script that ignored it', async () => {
  const host = new TestHost();
  host.write(`${CALLOUTS}/a`, '#!/bin/sh\nexit 2', 0o755);
  host.script('b');
  await host.ok(`${DEFINE} --jsonfile -`, { input: large });
  expect(host.takeCalls()[1].input).toBe(JSON.stringify(large));
});

test('a large output arrives whole', async () => {
  const host = new TestHost();
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  host.write('attrs', large.attrs);
  host.script('s', { 'get/attributes': 'cat attrs' });
  expect(JSON.parse(await host.ok(`list -u ${A} --dumpjson`)).attrs).toEqual(large.attrs);
});

test("what a script leaves running holds up nothing, keeps no lock, and stays out of the next one's output", async () => {
  const host = new TestHost();
  host.script('s', {
    'pre/define': "(trap '' PIPE; while :; do sleep 0.2; echo late >&2; done) & echo $! >pid",
    'post/define': 'sleep 0.5; echo post >&2',
  });
  const { stderr } = await host.run(`${DEFINE} -t ${AP}`);
  const pid = Number(host.read('pid'));
  onTestFinished(() => void process.kill(pid));
  expect(stderr).toMatch(/^(s: late\n)*s: post\n$/);
  expect(processStatus(pid)).toBeDefined();
  await host.ok(`undefine -u ${A}`, { env: { MDEVCTL_LOCK_TIMEOUT: '0' } });
});

test('a script that runs out of time is ended with its children, even if it ignores SIGTERM', async () => {
  const host = new TestHost();
  host.script('slow', { 'pre/*': "trap '' TERM; sleep 1000 & echo $! >run/pid; wait" });
  const stderr = await host.refused(`${DEFINE} -t ${AP}`, { env: { MDEVCTL_CALLOUT_TIMEOUT: '1' } });
  expect(stderr).toMatch(/slow was ended at the time limit of 1 s/);
  await until(() => !processStatus(Number(host.read('run/pid'))));
});

test('a slow script is named while it runs, and a time limit of 0 is none', async () => {
  const host = new TestHost();
  const path = host.script('s', { 'pre/*': PAUSE });
  const define = host.run(`${DEFINE} -t ${AP}`, { env: { MDEVCTL_CALLOUT_TIMEOUT: '0' } });
  await until(() => define.printed.stderr.includes(`Waiting for the script ${path}`));
  letGo(host);
  expect((await define).status).toBe(0);
});

test('scripts run although the current directory is gone', async () => {
  const host = new TestHost();
  host.script('s');
  await host.shell(`mkdir gone && cd gone && rmdir ../gone && mdevctl ${DEFINE} -t ${AP}`);
  expect(host.takeTrace()).toEqual(['s pre/define', 's post/define/success']);
});
