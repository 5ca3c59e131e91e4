import { spawnSync } from 'node:child_process';
import { lstatSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { A, AP, auto, B, BIN, C, definition, INTEL, L40S, NVIDIA, PROJECT, TestHost } from '../support/host';

const START = `systemctl --no-block start mdevctl-gpu@${L40S}.service`;
const UNITS = 'etc/systemd/system';

/** The installed helper, with a systemctl that only takes notes, and an mdevctl that notes its calls too. */
async function installed() {
  const host = new TestHost();
  const noting = (name, rest) =>
    host.write(`usr/bin/${name}`, `#!/bin/sh\necho "${name} $*" >>"$MDEVCTL_ENV_ROOT/trace"\n${rest}`, 0o755);
  noting('systemctl', '');
  const mdevctl = noting('mdevctl', `cd "$MDEVCTL_ENV_ROOT" && exec ${BIN}/mdevctl "$@"`);
  await host.spawn(`${PROJECT}/packaging/install-autostart`, [mdevctl], { env: { DESTDIR: host.root } });
  const event = async (words, env = {}) => {
    const result = await host.shell(`PATH=$PWD/usr/bin:$PATH usr/local/lib/udev/mdevctl-event ${words}`, { env });
    expect(result.status).toBe(0);
    return host.takeTrace();
  };
  return { host, event };
}

describe.skipIf(spawnSync('systemd-escape', ['x']).error)("udev's helper", () => {
  test('starts nothing for a parent without auto definitions', async () => {
    const { host, event } = await installed();
    mkdirSync(host.path(`etc/mdevctl.d/${NVIDIA}`));
    host.store(A);
    expect([await event(`parent ${NVIDIA}`), await event('parent matrix')]).toEqual([[], []]);
  });

  test.each([
    auto(AP, [{ start: 'manual' }]),
    `{"attrs": [{"start": "manual"}], "mdev_type": "${AP}", "start": "auto"}`,
    `{"start": "manual", "mdev_type": "${AP}", "start": "auto"}`,
    `{"start": "manual", "mdev_type": "${AP}", "st\\u0061rt": "auto"}`,
    `{"note":\n{"mdev_type": "x", "start": "manual"}, "mdev_type": "${AP}", "start": "auto"}`,
  ])('does not take %j for manual', async (content) => {
    const { host, event } = await installed();
    host.store(A, 'matrix', content);
    expect(await event('parent matrix')).toContain('mdevctl start-parents -- matrix');
  });

  test('has the devices up when it returns, and needs no unit for that', async () => {
    const { host, event } = await installed();
    host.store(A, 'matrix', Buffer.from(JSON.stringify(auto()), 'utf16le'));
    expect([await event('parent matrix'), host.running()]).toEqual([['mdevctl start-parents -- matrix'], [A]]);
  });

  test.each([auto('unknown'), '{'])('leaves %j to the unit', async (content) => {
    const { host, event } = await installed();
    host.store(A, 'matrix', content);
    expect((await event('parent matrix')).at(-1)).toBe('systemctl --no-block restart mdevctl-autostart@matrix.service');
  });

  test('serves the parents that registered later in the same process, and each event once', async () => {
    const { host, event } = await installed();
    const inode = (parent) => lstatSync(host.path(`sys/class/mdev_bus/${parent}`)).ino;
    const types = { matrix: AP, [NVIDIA]: 'nvidia-222', [INTEL]: 'i915-GVTg_V5_8' };
    const [earlier, first, later] = Object.keys(types).sort((a, b) => inode(a) - inode(b));
    for (const [index, parent] of [earlier, first, later].entries())
      host.store([A, B, C][index], parent, auto(types[parent]));
    host.write('sys/kernel/uevent_seqnum', '20\n');
    expect(await event(`parent ${first}`, { SEQNUM: '10' })).toEqual([`mdevctl start-parents -- ${first} ${later}`]);
    expect([await event(`parent ${later}`, { SEQNUM: '20' }), host.running()]).toEqual([[], [B, C]]);
    await host.ok(`stop -u ${C}`);
    expect(await event(`parent ${first}`, { SEQNUM: '21' })).toEqual([`mdevctl start-parents -- ${first}`]);
    await event(`parent ${later}`, { SEQNUM: '22' });
    expect(host.running()).toEqual([B, C]);
  });

  test('runs a unit that has a drop-in, and heeds a mask', async () => {
    const { host, event } = await installed();
    host.store(A, 'matrix', definition(AP, 'auto'));
    host.write(`${UNITS}/mdevctl-autostart@.service.d/override.conf`, '');
    expect((await event('parent matrix')).at(-1)).toBe('systemctl --no-block start mdevctl-autostart@matrix.service');
    symlinkSync('/dev/null', host.path(`${UNITS}/mdevctl-autostart@matrix.service`));
    expect(await event('parent matrix')).toEqual([]);
  });

  test("passes over the events of mdevctl's own call of sriov-manage, and no later one", async () => {
    const { host, event } = await installed();
    host.write('sys/kernel/uevent_seqnum', '70\n');
    await host.ok(`gpu set -p ${L40S}`);
    expect(await event(`gpu ${L40S}`, { SEQNUM: '70' })).toEqual([]);
    expect(await event(`gpu ${L40S}`, { SEQNUM: '71' })).toEqual([START]);
  });

  test('does not take a process that has reused an id for mdevctl', async () => {
    const { host, event } = await installed();
    const started = readFileSync('/proc/self/stat', 'utf8').split(') ')[1].split(' ')[19];
    host.write(`run/mdevctl/${L40S}.rebind`, `${process.pid} 0 ${started}\n`);
    expect(await event(`gpu ${L40S}`)).toEqual([]);
    host.write(`run/mdevctl/${L40S}.rebind`, `${process.pid} 0 ${started - 1}\n`);
    expect(await event(`gpu ${L40S}`)).toEqual([START]);
  });

  test.each([
    ['a -d', 'nvidia/32 pci-pf-stub/32 nvidia/0', [START.replace('start', 'stop')]],
    ['a -e', 'nvidia/0 pci-pf-stub/0 nvidia/32', [START]],
    ['a -e that broke off and was rebound', 'nvidia/0 pci-pf-stub/0 nvidia/0', [START]],
    ['a reload after a -d', 'nvidia/32 pci-pf-stub/32 nvidia/0 nvidia/0', [START]],
    ['a bind to the stub', 'pci-pf-stub/0', []],
    ['a bind to vfio-pci', 'vfio-pci/0', []],
  ])("tells someone else's %s", async (_, binds, expected) => {
    const { host, event } = await installed();
    let calls;
    for (const [DRIVER, functions] of binds.split(' ').map((bind) => bind.split('/'))) {
      host.write(`sys/bus/pci/devices/${L40S}/sriov_numvfs`, `${functions}\n`);
      calls = await event(`gpu ${L40S}`, { DRIVER });
    }
    expect(calls).toEqual(expected);
  });
});
