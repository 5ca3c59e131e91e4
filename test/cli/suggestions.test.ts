import { expect, test } from 'vitest';
import { A, A10, L40S, NVIDIA, TestHost } from '../support/host';

test.each([
  ['lst', 'list'],
  ['lsit', 'list'],
  ['LIST', 'list'],
  ['udefine', 'undefine'],
  ['strat', 'start'],
  ['help modfy', 'modify'],
  ['gpus list', 'gpu'],
  ['gpu lst', 'gpu list'],
  ['gpu relase', 'gpu release'],
  ['take', 'gpu take'],
  ['--verison', '--version'],
  ['list --dump', '--dumpjson'],
  ['list --dump-json', '--dumpjson'],
  ['define --parnet=x', '--parent'],
  ['apply f --dryrun', '--dry-run'],
  [`stop ${A}`, `-u ${A}`],
  ['stop all', '--all'],
  ['types 3b:00.0', '-p 3b:00.0'],
])('`%s` is a usage error that suggests `%s`', async (words, suggestion) => {
  const { status, stderr } = await new TestHost().run(words);
  expect([status, stderr.split('\n')[0].split('; ')[1]]).toEqual([2, `did you mean \`${suggestion}\`?`]);
});

test.each(['frobnicate', 'x', 'list --zzz', 'list -x'])('`%s` gets no guess', async (words) => {
  expect((await new TestHost().run(words)).stderr).not.toContain('did you mean');
});

test.each([
  ['start -t t -p 3b:00.0', NVIDIA],
  ['define -t t -p 00000000:3B:00.0', NVIDIA],
  ['types -p pci_0000_3b_00_0', NVIDIA],
  ['list -p 3b:00.0', NVIDIA],
  ['stop --all -p ap_matrix', 'matrix'],
])('`%s` names the parent %s alone', async (words, parent) => {
  expect((await new TestHost().run(words)).stderr).toMatch(
    new RegExp(`is not present\n  Did you mean ${parent}\\?\n$`),
  );
});

test('a GPU whose functions are the parents leads to `gpu set`', async () => {
  const host = new TestHost();
  await host.ok(`gpu set -p ${A10}`);
  expect(await host.refused('start -p 81:00.0 -t 8Q')).toMatch(/0000:81:00.4.*mdevctl gpu set -p 0000:81:00.0/);
  expect(await host.refused(`start -p ${L40S} -t 8Q`)).toContain(`mdevctl gpu set -p ${L40S}`);
});
