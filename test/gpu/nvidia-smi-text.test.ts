import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import * as text from '../../src/gpu/drivers/nvidia/smi-text';
import { fixture } from '../support/host';

const [L40S, A100, RTX] = ['0000:01:00.0', '0000:41:00.0', '0000:c1:00.0'];
const printed = (branch, name) => readFileSync(fixture(`nvidia-smi/${branch}/${name}.txt`), 'utf8');

describe.each([535, 550, 580])('branch %i', (branch) => {
  test('modes', () => {
    const states = text.parseStates(printed(branch, 'q'));
    expect([...states]).toMatchObject([
      [
        L40S,
        {
          index: 0,
          name: 'NVIDIA L40S',
          mode: branch < 550 ? 'one-size' : 'mixed',
          canMix: branch >= 550,
          canMig: false,
        },
      ],
      [A100, { index: 1, mode: 'mig', canMig: true, migAfterReset: true }],
      [RTX, { index: 2, mode: 'mig', migAfterReset: false }],
    ]);
  });

  test('catalogues', () => {
    const catalogues = text.parseCatalogues(printed(branch, 'vgpu-s'));
    const placements = branch < 550 ? undefined : { size: 8, starts: [0, 16, 24, 40] };
    expect(catalogues.get(L40S)[2]).toEqual({
      id: 'nvidia-1152',
      name: 'NVIDIA L40S-8Q',
      mib: 8192,
      maxInstances: 6,
      placements,
    });
    expect(catalogues.get(A100).map(({ profile }) => profile)).toEqual([undefined, 19, 14, 9, 0]);
    expect(catalogues.get(RTX)[1]).toMatchObject({ maxInstances: 32, perInstance: branch < 580 ? undefined : 8 });
  });

  test('MIG', () => {
    expect(text.parseInstances(printed(branch, 'mig-lgi'))).toEqual([
      [1, { name: '2g.10gb', profile: 14, id: 4, start: 2, size: 2 }],
      [1, { name: '3g.20gb', profile: 9, id: 2, start: 4, size: 4 }],
      [2, { name: '1g.24gb+gfx', profile: 47, id: 6, start: 9, size: 3 }],
    ]);
    expect(text.parseComputeInstances(printed(branch, 'mig-lci'))).toEqual([
      [1, 2],
      [2, 6],
    ]);
    expect(text.parseProfileNames(printed(branch, 'mig-lgip'))).toContainEqual([
      1,
      { id: 0, name: '7g.40gb', maxInstances: 1 },
    ]);
    expect(text.parseProfilePlacements(printed(branch, 'mig-lgipp'))).toContainEqual([
      1,
      { id: 0, starts: [0], size: 8 },
    ]);
  });
});

test("other sections' keys, and other words with the same beginning, do not count", () => {
  const more =
    '    Ecc Mode\n        Current : Enabled\n        Pending : Enabled\n    vGPU Driver Capability\n        Heterogeneous Multi-vGPU : Supported\n    PCI\n';
  const report = printed(550, 'q');
  expect(text.parseStates(report.replaceAll('    PCI\n', more))).toEqual(text.parseStates(report));
});

test.each([
  ['No GPU instances found: Not Found\n', []],
  ['No MIG-enabled devices found.\n', undefined],
  ['Failed to display GPU instances: Insufficient Permissions\n', undefined],
  ['', undefined],
])('of the instances, %j says %j', (said, instances) => {
  expect(text.parseInstances(said)).toEqual(instances);
});

test('a GPU without types is not one of which nothing is known', () => {
  expect([...text.parseCatalogues('GPU 00000000:01:00.0\nNo vGPUs found on this device \n')]).toEqual([[L40S, []]]);
});

/** Each fact as `WHAT=VALUE`, where WHAT names the GPU and the type, profile or instance. */
const FACTS = {
  q: (said) => [...text.parseStates(said)],
  'vgpu-s': (said) =>
    [...text.parseCatalogues(said)].flatMap(([gpu, types]) => types.map((type) => [`${gpu} ${type.id}`, type])),
  'mig-lgi': (said) => text.parseInstances(said)?.map(([index, row]) => [`${index} ${row.id}`, row]),
  'mig-lgipp': (said) => text.parseProfilePlacements(said)?.map(([index, row]) => [`${index} ${row.id}`, row]),
  'mig-lgip': (said) => text.parseProfileNames(said)?.map(([index, row]) => [`${index} ${row.id}`, row]),
};
const factsIn = (name, said) =>
  (FACTS[name](said) ?? []).flatMap(([subject, fields]) =>
    Object.entries(fields).flatMap(([key, value]) =>
      value === undefined ? [] : `${subject} ${key}=${JSON.stringify(value)}`,
    ),
  );

const NOISE = ['N/A ', '[Unknown Error]', 'ERR!', '-', '1e', '0x', '?', '\0', '\u00a0\u00a0x', ': :'];

/** None of these makes one well-formed figure of another, which no parser could notice. */
const DAMAGE = {
  cut: (lines, at, place) => [...lines.slice(0, at), lines[at].slice(0, place % (lines[at].length + 1))],
  drop: (lines, at) =>
    lines[at].startsWith('GPU 0') ? lines.with(at, 'Unable to query the GPU') : lines.toSpliced(at, 1),
  repeat: (lines, at) => lines.toSpliced(at, 0, lines[at]),
  garble: (lines, at, place, noise) =>
    /Name/.test(lines[at])
      ? lines
      : lines.with(
          at,
          lines[at].replace(/(?<= |\{)\d+(?![\w.])|Enabled|Disabled/, (found) =>
            place % 2 ? `${found}?${noise}` : `?${noise}${found}`,
          ),
        ),
  rename: (lines, at) => lines.with(at, lines[at].replace(/(\w)( +:)/, '$1 Limit$2')),
  unit: (lines, at) => lines.with(at, lines[at].replace('MiB', 'GiB')),
  widen: (lines) => lines.map((line) => line.replace(/ {3}(?=[:\d])/g, '     ')),
  crlf: (lines) => lines.map((line) => `${line}\r`),
};

test('damaged text gives fewer facts, and never a wrong one', () => {
  const damage = fc.tuple(fc.constantFrom(...Object.keys(DAMAGE)), fc.nat(), fc.nat(), fc.constantFrom(...NOISE));
  let lost = 0;
  fc.assert(
    fc.property(
      fc.constantFrom(535, 550, 580),
      fc.constantFrom(...Object.keys(FACTS)),
      damage,
      (branch, name, [how, at, place, noise]) => {
        const lines = printed(branch, name).split('\n');
        const [truth, found] = [lines, DAMAGE[how](lines, at % lines.length, place, noise)].map((each) =>
          factsIn(name, each.join('\n')),
        );
        expect(found.filter((fact) => !truth.includes(fact))).toEqual([]);
        if (found.length < truth.length) lost++;
      },
    ),
    { seed: 15, numRuns: Number(process.env.PROPERTY_RUNS ?? 4000) },
  );
  expect(lost).toBeGreaterThan(500);
});
