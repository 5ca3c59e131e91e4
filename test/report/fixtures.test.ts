import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { fixture } from '../support/host';
import { answerOf, expectSameOnReplica, ok, replicaFrom } from '../support/replica';

const NAMES = readdirSync(fixture('reports')).filter((name) => name.endsWith('.json'));

/** The addresses of the VFs whose current_vgpu_type is not 0, straight from the report's files. */
function vfsWithAType({ entries }) {
  return Object.entries(entries ?? {}).flatMap(([name, entry]) => {
    if (Number(entry?.entries?.nvidia?.entries?.current_vgpu_type) > 0) return name;
    return entry?.entries ? vfsWithAType(entry) : [];
  });
}

const brief = ({ check, severity, subject }) => ({ check, severity, subject });

test.each(NAMES)('the report %s replays', async (name) => {
  const text = readFileSync(fixture(`reports/${name}`), 'utf8');
  const { files, findings, machine, holders } = JSON.parse(text);
  const replica = await replicaFrom(text);

  const rows = JSON.parse(await ok(replica, 'status --dumpjson'));
  const running = rows.filter((row) => row.running);
  expect(running.map(({ id }) => id)).toEqual(expect.arrayContaining(vfsWithAType(files)));
  const seen = running.flatMap((row) => row.holders ?? []).map(({ pid }) => pid);
  const ofVfio = holders.filter(({ open }) => machine.is_root && open.some((path) => path.startsWith('/dev/vfio/')));
  expect(seen.length > 0 || ofVfio.length === 0).toBe(true);

  // Where a finding was the bug, correct it in the file.
  const found = JSON.parse((await answerOf(replica, 'doctor --dumpjson')).stdout).findings;
  expect(found.map(brief)).toEqual(expect.arrayContaining((findings ?? []).map(brief)));

  // Every reader and dry run ends without a crash, and a report of the replica loses nothing.
  await expectSameOnReplica(replica);
});
