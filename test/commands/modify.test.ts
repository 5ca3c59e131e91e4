import { describe, expect, test } from 'vitest';
import { A, AP, B, definition, INTEL, TestHost, versioned } from '../support/host';

const [a, b, added] = [{ a: '1' }, { b: '2' }, { n: 'v' }];

test.each([
  ['--auto', definition(AP, 'auto', [a, b])],
  ['--manual --defined', definition(AP, 'manual', [a, b])],
  ['-t other', definition('other', 'manual', [a, b])],
  ['-t other -a', definition('other', 'auto', [a, b])],
  ['--addattr n --value v', definition(AP, 'manual', [a, b, added])],
  ['--addattr n --value v -i 0', definition(AP, 'manual', [added, a, b])],
  ['--addattr n --value v -i 2', definition(AP, 'manual', [a, b, added])],
  ['--delattr', definition(AP, 'manual', [a])],
  ['--delattr -i 0', definition(AP, 'manual', [b])],
])('modify %s', async (words, expected) => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [a, b]));
  await host.ok(`modify -u ${A} ${words}`);
  expect(host.stored(A)).toEqual(expected);
});

test.each([
  ['--addattr n --value v -i 3', '@{1}: {"b":"2"}'],
  ['--delattr -i 2', '@{1}: {"b":"2"}'],
  ['--addattr ../n --value v', 'relative path'],
  ['--addattr /n --value v', 'relative path'],
  [`-p ${INTEL} -a`, 'It is defined under matrix'],
])('refuses modify %s', async (words, message) => {
  const host = new TestHost();
  host.store(A, 'matrix', definition(AP, 'manual', [a, b]));
  expect(await host.refused(`modify -u ${A} ${words}`)).toContain(message);
});

test('--delattr without attributes is no error, and several definitions need a parent', async () => {
  const host = new TestHost();
  host.store(A);
  await host.ok(`modify -u ${A} --delattr`);
  host.store(A, INTEL);
  expect(await host.refused(`modify -u ${A} -a`)).toContain('--parent');
});

test('--jsonfile replaces a definition, and with a parent creates one', async () => {
  const host = new TestHost();
  const input = definition(AP, 'auto', [a]);
  host.store(A);
  await host.ok(`modify -u ${A} --jsonfile -`, { input });
  expect(await host.refused(`modify -u ${B} --jsonfile -`, { input })).toContain('--parent');
  await host.ok(`modify -u ${B} -p matrix --jsonfile -`, { input });
  expect([host.stored(A), host.stored(B)]).toEqual([input, input]);
});

describe('--live', () => {
  const input = definition(AP, 'auto', [a]);
  const LIVE = `modify -u ${A} --jsonfile - --live`;

  async function runningHost(replies) {
    const host = new TestHost();
    host.store(A);
    await host.ok(`start -u ${A}`);
    host.script('s', replies);
    host.notifier('n');
    return host;
  }

  test('hands the file to the callout, and stores it only with --defined', async () => {
    const host = await runningHost(versioned());
    await host.ok(LIVE, { input });
    expect(host.takeCalls().slice(1)).toMatchObject([
      { summary: 's live/modify/none', input: JSON.stringify(input) },
      { summary: 'n notify/modify/none' },
    ]);
    expect(host.stored(A)).toEqual(definition());
    await host.ok(`${LIVE} --defined`, { input });
    expect(host.takeTrace().slice(2)).toEqual(['s pre/modify', 's post/modify/success', 'n notify/modify/success']);
    expect(host.stored(A)).toEqual(input);
  });

  test.each(['exit 1', 'kill -KILL $$'])('a callout that ends with `%s` cannot be overridden', async (ending) => {
    const host = await runningHost({ ...versioned(), 'live/*': ending });
    await host.refused(`${LIVE} --defined --force`, { input });
    expect(host.takeTrace()).toEqual(['s live/modify', 'n notify/modify']);
  });

  test.each([
    ['an unversioned callout', {}, LIVE, input, 'no callout supports'],
    ['a callout without the event', versioned({ events: ['pre'] }), LIVE, input, 'the event "live"'],
    ['another type', versioned(), LIVE, definition('other'), 'cannot change the type'],
    ['another parent', versioned(), `${LIVE} -p ${INTEL}`, input, 'running on matrix'],
    ['a stopped device', versioned(), LIVE.replace(A, B), input, 'not running'],
  ])('is refused for %s', async (_, replies, words, given, message) => {
    const host = await runningHost(replies);
    expect(await host.refused(words, { input: given })).toContain(message);
    expect(host.takeTrace()).toEqual([]);
  });

  test('with --defined needs a definition of the same type', async () => {
    const host = await runningHost(versioned());
    host.store(A, 'matrix', definition('other'));
    expect(await host.refused(`${LIVE} -d`, { input })).toContain('cannot change the type');
  });
});

test('--live --defined says so if the device has changed and its definition has not', async () => {
  const host = new TestHost();
  host.store(A);
  await host.ok(`start -u ${A}`);
  host.script('s', { ...versioned(), 'pre/modify': 'exit 1' });
  const stderr = await host.refused(`modify -u ${A} -ld --jsonfile -`, { input: definition(AP, 'auto') });
  expect(stderr).toContain('the running device was changed, but its definition was not');
});
