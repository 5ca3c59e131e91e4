import { describe, expect, test } from 'vitest';
import { F0, F1, gpuFile, vgpusOf } from '../support/gpus';
import { A, L40S as GPU, TestHost } from '../support/host';
import { carved, ok, refused, reload, rows, run } from '../support/quick';

const renumber = 5000;
const withoutTypes = (all) => all.map((row) => ({ ...row, type: undefined }));

describe.each([
  ['L40S', '--mixed 24Q=2'],
  ['L40S', '4Q=2 --params enable_uvm=1'],
  ['A100', '3-20C=1 1-5C=1'],
])('a new driver renumbers the types of the %s with %s', (card, words) => {
  async function upgraded() {
    const host = await carved(card, words);
    const before = { rows: await rows(host), file: host.read(gpuFile(GPU)) };
    host.write('backup.json', await ok(host, 'export'));
    await ok(host, 'gpu stop --all --disable');
    reload(host, { renumber });
    return { host, before };
  }

  test('gpu start follows their names, and every command agrees that all is as stored', async () => {
    const { host, before } = await upgraded();
    await ok(host, 'gpu start');
    expect(withoutTypes(await rows(host))).toEqual(withoutTypes(before.rows));
    expect(vgpusOf(host)[F0]).toContain(String(Number(before.rows[0].type.slice(7)) + renumber));
    expect(JSON.parse(await ok(host, 'gpu list --dumpjson'))[0]).toMatchObject({
      as_stored: true,
      vgpus: await rows(host),
    });
    await ok(host, 'wait --timeout 0');
    host.write('new.json', await ok(host, 'export'));
    for (const file of ['backup.json', 'new.json']) await ok(host, `apply --check ${host.path(file)}`);
    expect(host.read(gpuFile(GPU))).toBe(before.file);
    expect(await ok(host, `gpu set --all ${words}`)).toBe(`store ${GPU}\n`);
  });

  test('the hook follows them', async () => {
    const { host, before } = await upgraded();
    host.reboot();
    for (const id of [F0, F1]) {
      host.write('vm.xml', host.domain(id, id));
      await ok(host, `vm prepare ${host.path('vm.xml')}`);
    }
    expect((await rows(host)).map(({ name, running }) => [name, running])).toEqual(
      before.rows.map(({ name }) => [name, true]),
    );
  });

  test('an older export sets up a new host', async () => {
    const { host, before } = await upgraded();
    const other = new TestHost({ cards: [card] });
    reload(other, { renumber });
    await ok(other, `apply ${host.path('backup.json')}`);
    expect(withoutTypes(await rows(other))).toEqual(withoutTypes(before.rows));
  });
});

test('an id that the driver still has wins over a stale name', async () => {
  const host = await carved('L40S', '4Q=1');
  host.write(gpuFile(GPU), host.read(gpuFile(GPU)).replace('nvidia-1150', 'nvidia-1152'));
  host.reboot();
  await ok(host, 'gpu start');
  expect(vgpusOf(host)).toEqual({ [F0]: 'nvidia-1152' });
});

test('definitions have no names to follow, and the advice keeps their UUIDs', async () => {
  const host = await carved('A10', '4Q=2');
  const ids = (await rows(host)).map(({ id }) => id);
  reload(host, { renumber });
  const said = await refused(host, 'gpu start');
  for (const [, fix] of said.matchAll(/`mdevctl (gpu modify .*?)`/g)) await ok(host, fix.replace('TYPE', '4Q'));
  await ok(host, 'gpu start');
  expect((await rows(host)).map(({ id, running }) => running && id)).toEqual(ids);
});

test('no command waits for a type that is gone, or calls its card full, and --prune keeps the UUIDs', async () => {
  const host = await carved('A10', '4Q=2');
  const ids = (await rows(host)).map(({ id }) => id);
  reload(host, { renumber });
  for (const words of ['gpu start --wait 60', 'wait --timeout 60']) {
    const said = await refused(host, words);
    expect([said.includes('gpu modify'), said.includes('up to 60 s')]).toEqual([true, false]);
  }
  expect((await run(host, 'gpu types')).stderr).toContain('gpu modify');
  await ok(host, 'gpu set --all 4Q=2 --prune');
  expect((await rows(host)).map(({ id, running }) => running && id)).toEqual(ids);
});

test('an entry for an A10 says that its vGPUs need a parent', async () => {
  const host = new TestHost({ cards: ['A10'] });
  host.write('file.json', JSON.stringify({ gpus: [{ match: GPU, vgpus: [{ id: A, type: '4Q' }] }] }));
  expect(await refused(host, `apply ${host.path('file.json')}`)).toContain('needs a "parent"');
  await ok(host, 'gpu set --all');
  expect(await refused(host, `apply ${host.path('file.json')}`)).toContain('needs a "parent"');
});
