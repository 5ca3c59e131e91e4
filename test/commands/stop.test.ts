import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, B, definition, TestHost, until } from '../support/host';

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
