import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { A, B, definition, fixture, PROJECT, TestHost } from '../support/host';

const missing = (program) => spawnSync(program, ['--version']).error !== undefined;

test.skipIf(missing('promtool'))('the alerts fire when they should, and only then', () => {
  const { status, stderr } = spawnSync('promtool', ['test', 'rules', fixture('alert-tests.yml')], { encoding: 'utf8' });
  expect([status, stderr]).toEqual([0, '']);
});

test.skipIf(missing('ansible-playbook'))(
  'the playbook shows warnings always, changes under --diff, and prunes nothing',
  async () => {
    const host = new TestHost();
    host.store(B);
    const play = (definitions, ...options) => {
      const variables = JSON.stringify({ mdevctl_root: host.root, mdevctl_host: { definitions } });
      const words = ['-i', 'h,', '-c', 'local', '-e', variables, `${PROJECT}/examples/ansible/host.yml`, ...options];
      const env = { HOME: host.root, LANG: 'C.UTF-8', ANSIBLE_REMOTE_TMP: host.path('ansible') };
      return host.spawn(
        'bash',
        ['-c', 'set -o pipefail; ansible-playbook "$@" 2>&1 </dev/null | cat', 'bash', ...words],
        { env },
      );
    };
    const definitions = [{ later: [{ [A]: definition() }] }];
    const checked = await play(definitions, '--check', '--diff');
    expect(checked.stdout).toMatch(new RegExp(`"define"[^]*${A}[^]*later is not present[^]*changed=1`));
    expect(host.stored(A, 'later')).toBeUndefined();

    const applied = await play(definitions);
    expect([applied.status, applied.stdout]).toEqual([0, expect.stringMatching(/later is not present[^]*changed=1/)]);
    expect(applied.stdout).not.toContain('"define"');
    expect([host.stored(A, 'later'), host.stored(B)]).toEqual([definition(), definition()]);

    expect((await play('none', '--diff')).stdout).toMatch(/must be an array[^]*changed=0 .*failed=1/);
  },
);
