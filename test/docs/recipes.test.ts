import { expect, test } from 'vitest';
import { createSandbox } from '../../src/sandbox/sandbox';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../src/vms/hook';
import { TestHost } from '../support/host';
import { ok, reload } from '../support/quick';
import { blocksIn, readPage, replay } from '../support/transcript';

const SECTIONS = new Map(
  readPage('docs/recipes.md')
    .split(/^## /m)
    .slice(1)
    .map((section) => [section.split('\n')[0], blocksIn(section, 'console')]),
);

/** The host that the top of the page describes. */
async function hostOfThePage() {
  const host = new TestHost({ cards: ['L40S', 'L40S'] });
  host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
  await ok(host, 'gpu set -p 41:00.0 8Q=2');
  await ok(host, 'gpu set -p 42:00.0');
  host.domain('build-1', '0000:41:00.4');
  host.domain('desk-7');
  await host.ok('vm set desk-7 L40S-8Q -p 42:00.0');
  expect(await host.shell('usr/bin/virsh start desk-7')).toMatchObject({ status: 0 });
  return host;
}

/** Each running vGPU, with the VM that has claimed it. */
async function vgpusOf(host) {
  const rows = JSON.parse(await host.ok('status --dumpjson')).filter(({ running }) => running);
  return rows.map(({ id, name, owner }) => [id, name, owner].filter(Boolean).join(' '));
}

const STORED = ['0000:41:00.4 NVIDIA L40S-8Q', '0000:41:00.5 NVIDIA L40S-8Q'];

/** Each runs its section's blocks, does by hand what the text says, and checks the outcome. */
const RECIPES = {
  async 'Upgrade the driver'(host, [before, ...after]) {
    await replay(host, [before]);
    reload(host, { renumber: 100 });
    await replay(host, after);
    expect(await vgpusOf(host)).toEqual([...STORED, '0000:42:00.4 NVIDIA L40S-8Q desk-7']);
  },

  async 'Drain a card'(host, blocks) {
    await replay(host, blocks);
    expect(await vgpusOf(host)).toEqual([...STORED, '0000:41:00.6 NVIDIA L40S-8Q desk-7']);
    expect(await host.refused('gpu set -p 42:00.0 8Q=1')).toContain('gpu start');
  },

  async 'Replace a card'(host, blocks) {
    await host.shell('usr/bin/virsh shutdown desk-7');
    host.cards = ['L4', 'L40S'];
    host.reboot();
    expect((await host.run('gpu start')).stderr).toContain('another model');
    await replay(host, blocks);
    expect(await vgpusOf(host)).toEqual(['0000:41:00.4 NVIDIA L4-8Q', '0000:41:00.5 NVIDIA L4-8Q']);
  },

  async 'Give one VM more memory'(host, blocks) {
    await replay(host, blocks);
    expect(await vgpusOf(host)).toEqual([
      '0000:41:00.4 NVIDIA L40S-16Q',
      STORED[1],
      '0000:42:00.4 NVIDIA L40S-16Q desk-7',
    ]);
  },

  async 'Move a VM'(host, blocks) {
    const other = new TestHost({ simulated: false });
    other.root = createSandbox(host.path('../other'), ['L40S']);
    other.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
    await ok(other, 'gpu set --all');
    await replay(host, blocks);
    const moved = ['0000:41:00.4 NVIDIA L40S-8Q desk-7'];
    expect([await vgpusOf(host), await vgpusOf(other)]).toEqual([STORED, moved]);
    await other.shell('usr/bin/virsh shutdown desk-7');
    await other.ok('vm start desk-7');
    expect(await vgpusOf(other)).toEqual(moved);
  },
};

test.each([...SECTIONS])('the recipe "%s" works', async (title, blocks) => {
  await RECIPES[title](await hostOfThePage(), blocks);
});
