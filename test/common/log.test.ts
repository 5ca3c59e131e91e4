import { expect, test } from 'vitest';
import { Failure } from '../../src/common/errors';
import { Log } from '../../src/common/log';

test('keeps each warning once, also at a level that does not show it', () => {
  const log = new Log('error', expect.unreachable);
  log.warn('first');
  log.muted(() => log.warn('reported by the caller'));
  log.warn('second');
  log.warn('first');
  expect(log.warnings).toEqual(['first', 'second']);
});

test('keeps the kind of a failure that it is given', () => {
  let stderr = '';
  const log = new Log('warn', (text) => (stderr += text));
  log.error(new Failure('it is full', 'Stop one.', 'no-room'));
  log.error('words');
  expect(log.errors.map(({ kind }) => kind)).toEqual(['no-room', 'other']);
  expect(stderr).toBe('Error: it is full\n  Stop one.\nError: words\n');
});
