import { utimesSync } from 'node:fs';
import { expect, test } from 'vitest';
import { statusOf } from '../support/gpus';
import { A, B, PROJECT, TestHost } from '../support/host';

const hook = (host, words) =>
  host.spawn(`${PROJECT}/examples/hooks/vgpu-hook`, words.split(' '), { env: { VGPU_TYPE: 'T4-2Q' } });
const configure = (host, number, text) => host.write(`etc/pve/qemu-server/${number}.conf`, text);
const owners = async (host) => (await statusOf(host)).map(({ owner }) => owner).sort();

test("passes QEMU the guest's own UUID, and refuses the arguments that a clone has copied", async () => {
  const host = new TestHost({ cards: ['T4'] });
  configure(host, 101, `smbios1: base64=1,uuid=${A}\n[old]\nsmbios1: uuid=${B}\n`);
  const { stdout: args } = await hook(host, '101 args');
  expect(args).toBe(`-readconfig /run/vgpu/101.cfg -uuid ${A}\n`);
  configure(host, 101, `smbios1: uuid=${A}\nargs: ${args}`);
  configure(host, 102, `smbios1: uuid=${B}\nargs: ${args}`);
  configure(host, 103, 'name: old\n');
  expect(await hook(host, '101 pre-start')).toMatchObject({ status: 0 });
  expect(await hook(host, '102 pre-start')).toMatchObject({ status: 1, stderr: expect.stringContaining(B) });
  expect(await hook(host, '103 args')).toMatchObject({ status: 1, stderr: expect.stringContaining('--smbios1') });
  expect(await owners(host)).toEqual(['vm-101']);
});

test('ends the leases of a VM that has migrated away and of one that never came up, and no other', async () => {
  const host = new TestHost({ cards: ['T4'] });
  const [running, migrated, failed, starting] = [101, 102, 103, 104];
  await host.ok('gpu take -t T4-2Q --owner job');
  for (const number of [running, migrated, failed, starting]) await hook(host, `${number} pre-start`);
  for (const number of [running, migrated]) await hook(host, `${number} post-start`);
  host.write(`run/qemu-server/${running}.pid`, `${process.pid}\n`);
  utimesSync(host.path(`run/vgpu/${failed}.cfg`), 1, 1);
  expect(await hook(host, '105 pre-start')).toMatchObject({ status: 0 });
  expect(await owners(host)).toEqual(['job', 'vm-101', 'vm-104', 'vm-105']);
  host.write(`run/qemu-server/${running}.pid`, '');
  for (const words of ['sweep', '105 post-stop']) expect(await hook(host, words)).toMatchObject({ status: 0 });
  expect(await owners(host)).toEqual(['job', 'vm-104']);
});
