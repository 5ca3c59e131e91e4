import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Log } from '../../src/common/log';
import { SysfsKernel } from '../../src/sysfs/kernel';
import { SysfsPaths } from '../../src/sysfs/paths';
import { A, AP, TestHost, withFsHook } from '../support/host';

const START = `start -u ${A} -p matrix -t ${AP}`;

/** Without its marker, a sandbox is plain files that show what is written to a real sysfs. */
function unmarked(host) {
  rmSync(host.path('.mdevctl-sandbox'));
  return host;
}

test('start writes the UUID to create, and stop writes 1 to remove', async () => {
  const starting = unmarked(new TestHost());
  await starting.ok(START);
  expect(starting.read(`sys/class/mdev_bus/matrix/mdev_supported_types/${AP}/create`)).toBe(A);
  expect(starting.running()).toEqual([]);

  const stopping = new TestHost();
  await stopping.ok(START);
  await unmarked(stopping).ok(`stop -u ${A}`);
  expect(stopping.read(`sys/bus/mdev/devices/${A}/remove`)).toBe('1');
});

test.each([
  ['5', '5\n'],
  ['', '\n'],
  ['5\n', '5\n'],
])('the value %j is written as %j', async (value, written) => {
  const host = new TestHost({ simulated: false });
  host.write(`sys/bus/mdev/devices/${A}/nested/name`, '');
  const kernel = new SysfsKernel(new SysfsPaths(host.root), new Log('warn', expect.unreachable));
  await kernel.setAttribute({ uuid: A }, { name: 'nested/name', value });
  expect(host.read(`sys/bus/mdev/devices/${A}/nested/name`)).toBe(written);
  await expect(kernel.setAttribute({ uuid: A }, { name: 'missing', value })).rejects.toThrow('ENOENT');
});

test.each([
  ['EEXIST', 'being created or removed'],
  ['ENOSPC', 'no available instances'],
  ['EUSERS', 'no available instances'],
  ['EINVAL', 'dmesg'],
  ['EACCES', 'as root'],
])('%s from create is explained', async (error, explanation) => {
  const hook = withFsHook({ match: '^write .*/create$', at: 1, error });
  expect(await unmarked(new TestHost()).refused(START, hook)).toContain(explanation);
});
