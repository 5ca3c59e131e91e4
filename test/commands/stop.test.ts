import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, C, definition, NVIDIA, TestHost, until } from '../support/host';

async function runningHost() {
  const host = new TestHost();
  host.store(A);
  await host.ok(`start -u ${A}`);
  return host;
}

test('stops a device and keeps its definition', async () => {
  const host = await runningHost();
  await host.ok(`stop -u ${A}`);
  expect([host.running(), host.stored(A)]).toEqual([[], definition()]);
  expect(await host.refused(`stop -u ${A} -f`)).toContain('not running');
});

test('gives up on a device in use, naming the holder, unless it is forced', async () => {
  const host = await runningHost();
  const { pid } = await host.hold(A);
  expect(await host.refused(`stop -u ${A}`)).toMatch(new RegExp(`in use by process ${pid} \\(sleep\\).*limit`));
  await host.ok(`stop -u ${A} --force`);
  expect(host.running()).toEqual([]);
});

test('does not wait for a caller that holds the group to keep VMs away, as libvirt does', async () => {
  const host = await runningHost();
  const result = await host.shell(`exec 3<dev/vfio/${A}; mdevctl stop -u ${A} 3<&-; exit`);
  expect([result, host.running()]).toEqual([{ status: 0, stdout: '', stderr: '' }, []]);
});

test('says what it waits for, and goes on when the holder lets go', async () => {
  const host = await runningHost();
  const holder = await host.hold(A);
  const stop = host.run(`stop -u ${A}`);
  await until(() => stop.printed.stderr.includes(`Waiting for process ${holder.pid}`));
  expect(host.running()).toEqual([A]);
  holder.kill();
  expect((await stop).status).toBe(0);
  expect(host.running()).toEqual([]);
});

test.each([true, false])(
  "sees a VM that holds the device's own node, and blames no other (group: %s)",
  async (hasGroup) => {
    const host = await runningHost();
    await host.ok(`start -u ${B} -p matrix -t ${AP}`);
    for (const [uuid, node] of [
      [A, 'vfio1'],
      [B, 'vfio10'],
    ]) {
      host.write(`sys/bus/mdev/devices/${uuid}/vfio-dev/${node}/dev`, '');
      host.write(`dev/vfio/devices/${node}`, '');
      if (!hasGroup) rmSync(host.path(`dev/vfio/${uuid}`));
    }
    const holder = await host.hold('devices/vfio1', 'guest=desk-7,debug-threads=on');
    await host.hold('devices/vfio10', 'bystander');
    const stop = host.run(`stop -u ${A}`);
    await until(() => stop.printed.stderr !== '');
    expect(stop.printed.stderr).toBe(`Waiting for process ${holder.pid} (bash, VM desk-7) to release ${A}\n`);
    holder.kill();
    expect([(await stop).status, host.running()]).toEqual([0, [B]]);
  },
);

test('--undefine removes the definition, whether or not the device runs, and no other', async () => {
  const host = await runningHost();
  host.store(A, NVIDIA);
  await host.ok(`stop -u ${A} --undefine`);
  expect([host.running(), host.stored(A), host.stored(A, NVIDIA)]).toEqual([[], undefined, definition()]);
  await host.ok(`stop -u ${A} --undefine`);
  expect(await host.refused(`stop -u ${A} --undefine`)).toContain('not running');
});

test.each(['stop', 'undefine'])('--undefine changes nothing if a script vetoes the %s', async (action) => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [{ assign_adapter: '5' }]));
  await host.ok(`start -u ${A}`);
  host.script('s', { [`pre/${action}`]: 'exit 1' });
  expect(await host.refused(`stop -u ${A} --undefine`)).toContain(`cannot ${action}`);
});

async function threeRunning() {
  const host = await runningHost();
  await host.ok(`start -u ${B} -p matrix -t ${AP}`);
  await host.ok(`start -u ${C} -p ${NVIDIA} -t nvidia-222`);
  return host;
}

test('--all stops those of one parent, and carries on past a veto', async () => {
  const host = await threeRunning();
  host.script('s', { 'pre/stop': `[ "\${10}" != ${A} ]` });
  expect([(await host.run('stop --all -p matrix')).status, host.running()]).toEqual([1, [A, C]]);
});

test('--all --unused passes over what VMs hold, without calling scripts for it', async () => {
  const host = await threeRunning();
  await host.hold(A, 'desk-7');
  host.script('s', { 'pre/stop': `[ "\${10}" != ${A} ]` });
  expect(await host.run('stop --all --unused --undefine')).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('desk-7'),
  });
  expect([host.running(), host.stored(A)]).toEqual([[A], definition()]);
});

test('--all waits once for all that are held', async () => {
  const host = await threeRunning();
  await Promise.all([host.hold(A), host.hold(C)]);
  const { status, stderr } = await host.run('stop --all');
  expect([status, host.running(), stderr.match(/Waiting|still in use/g)]).toEqual([
    1,
    [A, C],
    ['Waiting', 'still in use', 'still in use'],
  ]);
});
