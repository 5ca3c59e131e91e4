import { readFileSync, rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { RecordedTools } from '../../src/report/replica/tools';
import { A, AP, fixture, L40S, TestHost } from '../support/host';
import { answerOf, ok, replicaFrom } from '../support/replica';

const GPUS = [L40S, '0000:42:00.0', '0000:43:00.0'];

test.each([535, 550, 580])('a replica answers about any of the GPUs in the words of branch %i', async (smi) => {
  const host = new TestHost({ cards: ['A30', 'A30', 'A30'] });
  host.inject({ smi });
  await ok(host.root, `gpu set -p ${GPUS[0]},${GPUS[2]} 1-6C=2`);
  const report = JSON.parse(await ok(host.root, 'report --keep-names'));
  const tools = new RecordedTools(report);
  expect(report.tool_calls.length).toBeLessThanOrEqual(12);
  const inMig = [[GPUS[2]], [GPUS[0], GPUS[2]]];
  const any = [...inMig, [GPUS[1]], [GPUS[1], GPUS[2]]];
  for (const [question, subsets] of [
    ['vgpu -s -v', any],
    ['mig -lgi', inMig],
    ['mig -lci', inMig],
    ['mig -lgip', any],
    ['mig -lgipp', any],
    ['vgpu -ss', [[GPUS[1]]]],
  ]) {
    for (const subset of subsets) {
      const args = [...question.split(' '), '-i', subset.join()];
      expect([args, await tools.run('nvidia-smi', args)]).toEqual([args, await host.runTool('nvidia-smi', ...args)]);
    }
  }
  expect(await tools.run('nvidia-smi', ['-mig', '0', '-i', L40S])).toMatchObject({ status: 255 });
});

test("it cuts the real tool's tables between rows", async () => {
  const said = (name) => ({
    kind: 'exited',
    status: 0,
    stdout: readFileSync(fixture(`nvidia-smi/580/${name}.txt`), 'utf8'),
    stderr: '',
  });
  const call = (name, ...args) => ({ program: 'nvidia-smi', args, outcome: said(name) });
  const tools = new RecordedTools({
    tool_calls: [call('q', '-q'), call('mig-lgip', 'mig', '-lgip'), call('mig-lgi', 'mig', '-lgi')],
  });
  const lines = said('mig-lgip').stdout.split('\n');
  const { stdout } = await tools.run('nvidia-smi', ['mig', '-lgip', '-i', '0000:c1:00.0']);
  expect(stdout).toBe([...lines.slice(0, 5), ...lines.slice(-4)].join('\n'));
  expect(await tools.run('nvidia-smi', ['mig', '-lgi', '-i', '01:00.0'])).toMatchObject({ status: 6 });
});

/** A sandbox without its marker is plain files, on which the real programs run. */
async function plainHost(tool) {
  const host = new TestHost({ cards: ['L40S', 'L40S'] });
  await ok(host.root, 'gpu set --all 4Q=1');
  await ok(host.root, `start -u ${A} -p matrix -t ${AP}`);
  rmSync(host.path('.mdevctl-sandbox'));
  host.write('usr/bin/nvidia-smi', `#!/bin/sh\necho "$*" >>${host.path('calls')}\n${tool}\n`, 0o755);
  host.write('usr/bin/journalctl', '#!/bin/sh\necho "journal of $*"\n', 0o755);
  return host;
}

test("it holds a tool's failure word for word, and the journal", async () => {
  const host = await plainHost(
    "echo 'Failed to initialize NVML: Driver/library version mismatch'; echo more >&2; exit 18",
  );
  const { stdout, stderr } = await host.run('report');
  const { tool_calls: calls, journal } = JSON.parse(stdout);
  expect(calls[0].outcome).toEqual({
    kind: 'exited',
    status: 18,
    stdout: 'Failed to initialize NVML: Driver/library version mismatch\n',
    stderr: 'more\n',
  });
  expect(host.read('calls').trim().split('\n').length).toBeLessThanOrEqual(12);
  expect([journal, stderr]).toEqual([
    [expect.stringContaining('--unit=mdevctl*')],
    expect.stringContaining('exit status 18'),
  ]);
  const line = `gpu set -p ${L40S} 4Q=2 --dry-run`;
  expect(await answerOf(await replicaFrom(stdout), line)).toEqual(await answerOf(host.root, line));
});

test('it ends though the tool and a callout hang, and asks neither again', async () => {
  const host = await plainHost('exec sleep 100');
  host.script('stuck', { 'get/*': 'exec sleep 100' });
  const report = await host.ok('report', { env: { MDEVCTL_CALLOUT_TIMEOUT: '0.5' } });
  expect([host.read('calls'), host.takeCalls().length]).toEqual(['-q\n', 1]);
  expect(JSON.parse(report).unread).toContain('`nvidia-smi -q` was ended at the time limit of 0.5 s');
  const { stderr } = await answerOf(await replicaFrom(report), `gpu set -p ${L40S} 4Q=2 --dry-run`);
  expect(stderr).toContain('was ended at the time limit');
});

test('it works on a root that holds nothing', async () => {
  const host = new TestHost({ simulated: false });
  host.write('usr/bin/journalctl', '#!/bin/sh\necho broken >&2; exit 1\n', 0o755);
  const report = await ok(host.root, 'report');
  expect(JSON.parse(report).unread).toContain('the journal: journalctl failed with exit status 1: "broken"');
  expect(await answerOf(await replicaFrom(report), 'doctor')).toEqual(await answerOf(host.root, 'doctor'));
});

test('units that have never run have an empty journal, not one that cannot be read', async () => {
  const host = new TestHost({ simulated: false });
  host.write(
    'usr/bin/journalctl',
    '#!/bin/sh\necho "Failed to add filter for units: No data available" >&2; exit 1\n',
    0o755,
  );
  const report = await ok(host.root, 'report');
  expect(JSON.parse(report)).toMatchObject({ journal: [], unread: [] });
});
