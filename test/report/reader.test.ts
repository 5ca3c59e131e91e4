import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { REPORT_BYTES } from '../../src/report/format';
import { A, fixture, TestHost, treeOf } from '../support/host';
import { runInProcess } from '../support/in-process';
import { answerOf, ok, replicaFrom } from '../support/replica';

const TEXT = readFileSync(fixture('reports/format-1.json'), 'utf8');

function edited(change) {
  const report = JSON.parse(TEXT);
  change(report, report.files.entries);
  return JSON.stringify(report);
}

test.each([
  ['nothing', '', 'it is empty'],
  ['half a report', TEXT.slice(0, 5000), 'not valid JSON'],
  ["a host's file", '{"gpus": []}', 'it is no report'],
  ['a newer format', edited((report) => (report.format = 2)), 'its format is 2'],
  ['too many bytes', TEXT + ' '.repeat(REPORT_BYTES), 'limit of 32 MiB'],
  ['too deep a nesting', `{"format": 1, "a": ${'['.repeat(99)}${']'.repeat(99)}}`, 'limit of 64 levels'],
  ['too many processes', edited((report) => (report.holders = Array(100_001).fill(0))), 'limit of 100000 items'],
  ['a name that goes up', edited((_, top) => (top['..'] = 'x')), "cannot be a file's name"],
  ['a path as a name', edited((_, top) => (top['/etc/passwd'] = 'x')), "cannot be a file's name"],
  [
    'a directory that holds itself',
    edited((report) => report.shared.push({ entries: { a: { shared: 0 } } })),
    'no shared directory',
  ],
  ['an answer without a status', edited((report) => delete report.tool_calls[0].outcome.status), 'status is missing'],
])('refuses %s, and makes no directory', async (_, text, reason) => {
  const host = new TestHost({ simulated: false });
  const words = ['sandbox', host.path('new'), '--from', host.write('report.json', text)];
  expect(await runInProcess(host.root, words)).toMatchObject({ status: 1, stderr: expect.stringContaining(reason) });
  expect(host.exists('new')).toBe(false);
});

test('refuses an endless input, a directory that is in use, and --gpus beside it', async () => {
  const host = new TestHost({ simulated: false });
  expect(await host.refused('sandbox new --from /dev/zero')).toContain('limit of 32 MiB');
  host.write('used/file', '');
  expect(await host.refused('sandbox used --from -', { input: TEXT })).toContain('it is not empty');
  expect((await host.run('sandbox new --from - --gpus T4=1')).status).toBe(2);
});

test('no link in a report leads out of it, and nothing in it is unpacked, run or shown raw', async () => {
  const host = new TestHost({ simulated: false });
  const outside = host.write(`outside/${A}`, { mdev_type: 'outside', start: 'auto' });
  const trap = `#!/bin/sh\ntouch ${host.path('ran')}\n`;
  const report = edited((report, top) => {
    const definitions = top.etc.entries['mdevctl.d'].entries;
    definitions.absolute = { link: dirname(outside) };
    definitions.relative = { link: `${'../'.repeat(30)}${dirname(outside)}` };
    top.run.entries.mdevctl = { link: dirname(outside) };
    top.usr = { entries: { bin: { entries: { 'nvidia-smi': { text: trap, mode: 0o4755 } } } } };
    report.scripts = [{ kind: 'callouts', path: `/../trap` }];
    report.holders[0].name = '\x1b[2J';
    report.tool_calls = [
      {
        program: 'nvidia-smi',
        args: ['-q'],
        outcome: { kind: 'exited', status: 9, stdout: 'Error \x1b]0;\x07\x9b', stderr: '' },
      },
    ];
  });
  host.write('trap', trap, 0o755);
  const before = treeOf(host.root);
  await host.ok('sandbox new --from -', { input: report });
  const printed = await host.shell(
    'export MDEVCTL_ENV_ROOT=new; for c in "list -d" list status doctor "gpu list" "gpu clear --all" "stop --all"; do mdevctl $c; done 2>&1',
  );
  // eslint-disable-next-line no-control-regex -- they are what must not be there
  expect(printed.stdout).not.toMatch(/outside|[\x00-\x08\x0b-\x1f\x7f-\x9f]/);
  expect(printed.stdout).toContain('is not run in a replica');
  expect(treeOf(host.root, /^new/)).toEqual(before);
  expect(Object.values(treeOf(host.path('new'))).map((entry) => entry.slice(0, 6))).toEqual(['100644', '100644']);
});

/** Every value in a document, as its container and its key. */
function placesIn(json) {
  if (typeof json !== 'object' || json === null) return [];
  return Object.keys(json).flatMap((key) => [[json, key], ...placesIn(json[key])]);
}

const nasty = fc.oneof(
  fc.constantFrom(undefined, null, -1, 1e300, '', '4294967295\n', '..', '/', '\0', '__proto__', [], {}, true),
  fc.constantFrom('.', '..', '/', '/sys', '../..', '', 'physfn').map((link) => ({ link })),
  fc.constantFrom({ entries: {} }, { shared: 0 }, { shared: 0.5 }, { base64: '%' }, { entries: {}, link: '.' }),
  fc.constantFrom('EIO', 'EACCES', 'ENODEV', undefined).map((code) => ({ failure: { code, cause: 'x' } })),
  fc.jsonValue({ maxDepth: 2 }),
);

test('a damaged report is refused with a message, or gives a replica on which no reader crashes', async () => {
  const host = new TestHost({ simulated: false });
  const outcomes = [];
  // The files far outnumber the rest, so each part of the report is as likely to be hit.
  const damage = fc.tuple(
    fc.constantFrom('', 'files', 'files', 'shared', 'tool_calls', 'holders'),
    fc.noBias(fc.nat()),
    nasty,
  );
  const property = fc.asyncProperty(fc.array(damage, { minLength: 1, maxLength: 3 }), async (damages) => {
    const text = edited((report) => {
      for (const [part, at, value] of damages) {
        const places = placesIn(part === '' ? { machine: report.machine, daemons: report.daemons } : report[part]);
        const [container, key] = places[at % places.length] ?? [{}, ''];
        container[key] = structuredClone(value);
      }
    });
    const root = host.path(String(outcomes.length));
    const { status } = await runInProcess(host.root, ['sandbox', root, '--from', host.write('report.json', text)]);
    outcomes.push(status);
    expect(existsSync(root)).toBe(status === 0);
    if (status !== 0) return;
    for (const line of ['status', 'types', 'gpu list', 'doctor']) await answerOf(root, line);
    expect(readdirSync(root)).toHaveLength(2);
  });
  await fc.assert(property, { seed: 26, numRuns: Number(process.env.RUNS ?? 80) });
  expect(new Set(outcomes)).toEqual(new Set([0, 1]));
});

test('passes over keys that a later release has added', async () => {
  const later = edited((report, top) => Object.assign(report, { more: 1 }) && Object.assign(top.sys, { more: 1 }));
  expect(await ok(await replicaFrom(later), 'status')).toBe(await ok(await replicaFrom(TEXT), 'status'));
});
