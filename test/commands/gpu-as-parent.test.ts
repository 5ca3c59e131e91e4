import { expect, test } from 'vitest';
import { F0, functionOf, vgpusOf } from '../support/gpus';
import { A, A10, B, FLEX, L40S, NVIDIA, TestHost } from '../support/host';
import { runInProcess } from '../support/in-process';

const [VF0, VF1] = [0, 1].map((index) => functionOf(A10, index));

async function dividedHost() {
  const host = new TestHost();
  const run = (words) => runInProcess(host.root, words.split(' '));
  for (const words of [A10, `${L40S} 4Q=1`, `${FLEX} --functions 2`]) {
    expect((await run(`gpu set -p ${words}`)).status).toBe(0);
  }
  return { host, run };
}

test('a full GPU names what runs on its other functions', async () => {
  const { run } = await dividedHost();
  await run(`start -u ${A} -p ${VF0} -t 24Q`);
  expect((await run(`start -p ${VF1} -t 24Q`)).stderr).toContain(`Its GPU ${A10} is running ${A}`);
});

test('a taken function names one that has room', async () => {
  const { run } = await dividedHost();
  await run(`start -u ${A} -p ${VF0} -t 4Q`);
  expect((await run(`start -p ${VF0} -t 4Q`)).stderr).toMatch(new RegExp(`${A}.*${VF1} of the same GPU has room`));
});

test("`define --all` and `stop --all` take a GPU for its functions, and leave other GPUs' devices", async () => {
  const { host, run } = await dividedHost();
  await run(`start -u ${A} -p ${VF1} -t 4Q`);
  await run(`start -u ${B} -p ${NVIDIA} -t 2Q`);
  for (const command of ['define', 'define', 'stop']) {
    expect(await run(`${command} --all -p ${A10}`)).toEqual({ status: 0, stdout: '', stderr: '' });
  }
  expect([host.running(), host.stored(A, VF1).start, host.stored(B, NVIDIA)]).toEqual([[B], 'manual', undefined]);
  for (const parent of [L40S, F0]) {
    expect(await run(`stop --all -p ${parent}`)).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/^Passed over 1 vGPU/),
    });
  }
  expect(Object.keys(vgpusOf(host))).toEqual([F0, B]);
  expect(await run('stop --all -p 81:00.0')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`\`-p ${A10}\``),
  });
});

test.each([
  ['list -p', 'status -p'],
  ['types -p', 'gpu types -p'],
  ['start-parent-mdevs', 'gpu start -p'],
])('`%s GPU` points to `%s`, which works', async (words, instead) => {
  const { run } = await dividedHost();
  for (const [parent, gpu] of [
    [A10, A10],
    [L40S, L40S],
    [F0, L40S],
    [FLEX, FLEX],
  ]) {
    const { status, stderr } = await run(`${words} ${parent}`);
    expect([status, stderr]).toEqual([0, expect.stringContaining(`\`mdevctl ${instead} ${gpu}\``)]);
    expect(stderr).not.toContain('not present');
    expect((await run(`${instead} ${gpu}`)).status).toBe(0);
  }
});

test('a function that is not enabled leads to its GPU', async () => {
  const { stderr } = await runInProcess(new TestHost().root, ['start', '-p', VF0, '-t', '4Q']);
  expect(stderr).toContain(`The GPU ${A10} has no functions enabled`);
});
