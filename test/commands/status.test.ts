import { expect, test } from 'vitest';
import { F0, statusOf } from '../support/gpus';
import { A, AP, B, definition, L40S, NVIDIA, TestHost, withFsHook } from '../support/host';

const asRoot = test.skipIf(process.getuid() !== 0);

async function busyHost() {
  const host = new TestHost();
  host.store(A);
  await host.ok(`start -u ${B} -p ${NVIDIA} -t nvidia-222`);
  await host.ok(`gpu set -p ${L40S} 4Q=1`);
  return host;
}

asRoot('shows every device in one table, and opens no VFIO node', async () => {
  const host = await busyHost();
  const { pid } = await host.hold(F0, 'guest=desk-7,debug-threads=on');
  expect(await host.ok('status', withFsHook({ log: host.path('log') }))).toBe(
    [
      'ID                                    PARENT        TYPE                 NAME                        STORED  STATE    USED BY',
      `${B}  ${NVIDIA}  nvidia-222           GRID T4-1B                  no      running  -`,
      `${F0}                          ${L40S}  nvidia-1150          NVIDIA L40S-4Q              auto    running  desk-7 (pid ${pid})`,
      `${A}  matrix        ${AP}  VFIO AP Passthrough Device  manual  stopped  -`,
      '',
    ].join('\n'),
  );
  expect(host.read('log')).not.toContain('dev/vfio');
  expect(host.read('log').match(/^readdir \/proc$/gm)).toHaveLength(1);
});

asRoot.each([
  ['vm101,debug-threads=on', 'vm101'],
  ['debug-threads=on,guest=a,,b', 'a,b'],
  ['process=qemu', null],
])('takes the name from -name %s', async (name, vm) => {
  const host = await busyHost();
  const { pid } = await host.hold(B, name);
  expect((await statusOf(host, `-u ${B}`))[0].holders).toEqual([{ pid, command: 'bash', vm }]);
});

test.each([
  ['41:00.0', [F0]],
  [F0, [F0]],
  ['matrix', [A]],
  [NVIDIA, [B]],
])('-p %s picks its devices', async (parent, ids) => {
  expect((await statusOf(await busyHost(), `-p ${parent}`)).map(({ id }) => id)).toEqual(ids);
});

test('tells a definition from a device of another type, and passes over a bad file', async () => {
  const host = await busyHost();
  host.store(B, NVIDIA, definition('nvidia-231'));
  host.store(A, 'matrix', '{');
  const { status, stdout, stderr } = await host.run('status --dumpjson');
  expect([status, stderr]).toEqual([0, expect.stringContaining(`matrix/${A}`)]);
  expect(JSON.parse(stdout).map(({ type, defined, running }) => [type, defined, running])).toEqual([
    ['nvidia-231', true, false],
    ['nvidia-222', false, true],
    ['nvidia-1150', true, true],
  ]);
});
