/** The rule for placements in mixed mode, against the tables in NVIDIA's vGPU user guide. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { withPlacements } from '../../src/gpu/drivers/nvidia/placements';
import { CARD_NAMES, cardModels } from '../../src/sandbox/models';
import { fixture } from '../support/host';

const PUBLISHED = JSON.parse(readFileSync(fixture('published-placements.json'), 'utf8')).flatMap(
  ({ placements, ...card }) =>
    Object.entries(placements).map(([size, starts]) => ({
      ...card,
      size: Number(size),
      starts: starts.split(' ').map(Number),
    })),
);

const typeOfSize = (size, maxInstances, more = {}) => ({
  id: `nvidia-${size}`,
  mib: size * 1024,
  maxInstances,
  ...more,
});

function startsOn(ids, gigabytes, size, { most = Math.min(Math.floor(gigabytes / size), 32), others = [] } = {}) {
  return withPlacements(ids, [typeOfSize(size, most), typeOfSize(gigabytes, 1), ...others])[0].placements.starts;
}

test.each(PUBLISHED)(
  'the rule gives the published placements of $size GB on the $card',
  ({ ids, gigabytes, size, starts }) => {
    expect(startsOn(ids, gigabytes, size)).toEqual(starts);
  },
);

test('1 GB has 30 placements on an Ampere card of 48 GB, and 16 on an Ada one', () => {
  const [ampere, ada] = ['10de:2235', '10de:26b9'].map((ids) => startsOn(ids, 48, 1));
  expect([new Set(ampere).size, new Set(ada).size]).toEqual([30, 16]);
  expect(ampere.filter((start) => start === 8 || start === 32)).toEqual([]);
  expect(ampere).toEqual(expect.arrayContaining(ada));
});

test('the rounded sizes of MIG-backed types do not stretch the card', () => {
  const others = [typeOfSize(24, 4, { profile: 15 }), typeOfSize(12, 7, { profile: 19 })];
  expect(startsOn('10de:2321', 94, 47, { others })).toEqual([0, 47]);
});

test("a catalogue's own placements win over the rule", () => {
  const placements = { size: 8, starts: [4, 20] };
  expect(withPlacements('10de:26b9', [typeOfSize(8, 6, { placements }), typeOfSize(48, 1)])[0].placements).toEqual(
    placements,
  );
});

const SIMULATED = CARD_NAMES.filter((card) => cardModels()[card].nvidia);

test.each(SIMULATED)("the sandbox's %s has the published placements, and the rule's for its other sizes", (card) => {
  const { ids, nvidia } = cardModels()[card];
  for (const { gigabytes: size, most } of nvidia.types.filter(({ backing }) => !backing)) {
    const published = PUBLISHED.find((row) => row.card === card && row.size === size);
    expect(nvidia.placements[size], `${size} GB`).toEqual(
      published?.starts ?? startsOn(ids, nvidia.gigabytes, size, { most }),
    );
  }
});
