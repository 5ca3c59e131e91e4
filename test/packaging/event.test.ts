import { spawnSync } from 'node:child_process';
import { mkdirSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { A, AP, auto, B, BIN, definition, L40S, letGo, NVIDIA, PAUSE, PROJECT, TestHost, until } from '../support/host';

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

  test('serves the parents that come meanwhile in one process', async () => {
    const { host } = await installed();
    host.store(A, 'matrix', auto());
    for (const parent of ['p', 'q']) host.store(B, parent, auto());
    host.write('usr/lib/mdevctl/scripts.d/callouts/s', `#!/bin/sh\n${PAUSE}`, 0o755);
    const send = (parent) => host.shell(`PATH=$PWD/usr/bin:$PATH usr/local/lib/udev/mdevctl-event parent ${parent}`);
    const events = [send('matrix')];
    await until(() => host.exists('flags/reached'));
    events.push(send('p'), send('q'));
    await until(() => host.exists('run/mdevctl/queue/p') && host.exists('run/mdevctl/queue/q'));
    letGo(host);
    await Promise.all(events);
    expect(host.takeTrace().filter((call) => call.startsWith('mdevctl'))).toEqual([
      'mdevctl start-parents -- matrix',
      'mdevctl start-parents -- p q',
    ]);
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
    expect(await event(`gpu ${L40S}`, { SEQNUM: '71' })).toEqual([
      `systemctl --no-block start mdevctl-gpu@${L40S}.service`,
    ]);
  });
});
