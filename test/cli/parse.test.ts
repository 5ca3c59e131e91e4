import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands';
import { findInvocation } from '../../src/cli/invocation';
import { parseOptions } from '../../src/cli/parse';
import { Failure, UsageError } from '../../src/common/errors';
import { A } from '../support/host';

function parse(words) {
  const invocation = findInvocation(COMMANDS, 'mdevctl', typeof words === 'string' ? words.split(' ') : words);
  return parseOptions(invocation.command, invocation.words, invocation.extras);
}

test.each(['--parent=matrix', '--parent matrix', '-p matrix', '-pmatrix', '-p=matrix', '-vp matrix', '-vpmatrix'])(
  'accepts list -d %s',
  (spelling) =>
    expect(parse(`list -d ${spelling}`)).toMatchObject({ defined: true, parent: 'matrix', dumpjson: false }),
);

test.each(['0x0a', '007', '1e3', '-1', '-1.5', '', 'true', 'false', "'x'", '"a b"', 'a=b', '-', ' x ', 'a\nb'])(
  'keeps the value %j as typed',
  (value) => {
    expect(parse(['modify', '-u', A, '--addattr=n', `--value=${value}`]).value).toBe(value);
    expect(parse(['modify', '-u', A, '--value', value, '--addattr=n']).value).toBe(value);
  },
);

test.each(['--', '--auto', '-x', '--help', '---'])('takes %j as a value when it is joined to its option', (value) => {
  expect(parse(['modify', '-u', A, `--value=${value}`, '--addattr=n'])).toMatchObject({ value, auto: false });
});

test.each([A.toUpperCase(), A.replaceAll('-', ''), `{${A}}`, `urn:uuid:${A}`])('reads the UUID %s', (spelling) => {
  expect(parse(`stop -u ${spelling}`).uuid).toBe(A);
});

test('takes any version bits in a UUID, and a number as an operand', () => {
  expect(parse('stop -u 00000000-0000-0000-0000-000000000100').uuid).toBe('00000000-0000-0000-0000-000000000100');
  expect(parse('start-parent-mdevs 0x10 --wait 5')).toEqual({ parent: '0x10', wait: 5 });
  expect(parse('apply -- --prune')).toMatchObject({ file: { label: '--prune' }, prune: false });
});

test.each([
  ['list extra', 'unexpected argument'],
  ['list --defined true', 'unexpected argument'],
  ['list --bogus', 'unknown option'],
  ['list --dump', 'unknown option'],
  ['list --no-defined', 'unknown option'],
  ['list --parent.x=1', 'unknown option'],
  ['list --d', 'unknown option'],
  ['list -d-', 'unknown option'],
  ['list --__proto__=x', 'unknown option'],
  ['list --dumpjson=true', 'takes no value'],
  ['list -d=1', 'takes no value'],
  ['list -p', 'needs a value'],
  ['list -p --dumpjson', 'needs a value'],
  ['list -p a -p a', 'more than once'],
  ['list -dd', 'more than once'],
  ['stop', '--uuid or --all is required'],
  [`stop -u ${A} --all`, 'cannot be used'],
  [`stop -u ${A} -p p`, 'needs --all'],
  [`stop -u ${A} --unused`, 'needs --all'],
  ['define --all -t t', 'cannot be used'],
  ['define --all --start', 'cannot be used'],
  ['stop -u 1234', 'not a UUID'],
  [`stop -u {${A}`, 'not a UUID'],
  ['define', '--uuid or --parent'],
  ['define -p p -a --jsonfile f', 'cannot be used'],
  ['start -p p -t t --jsonfile f', 'cannot be used'],
  [`modify -u ${A}`, 'is required'],
  [`modify -u ${A} -a -m`, 'cannot be used'],
  [`modify -u ${A} --delattr --jsonfile f`, 'cannot be used'],
  [`modify -u ${A} -t t --jsonfile f`, 'cannot be used'],
  [`modify -u ${A} --addattr x`, 'needs --value'],
  [`modify -u ${A} --delattr --value 1`, 'needs --addattr'],
  [`modify -u ${A} -a -i 0`, '--index needs'],
  [`modify -u ${A} --delattr -i -1`, 'whole number'],
  [`modify -u ${A} --delattr -i 0x1`, 'whole number'],
  [`modify -u ${A} -a --live`, 'needs --jsonfile'],
  ['start-parent-mdevs', 'PARENT is required'],
  ['start-parent-mdevs p --wait soon', 'number of seconds'],
  ['apply a b', 'unexpected argument'],
])('%s is a usage error', (words, message) => {
  expect(() => parse(words)).toThrow(UsageError);
  expect(() => parse(words)).toThrow(message);
});

test.each(['../x', 'a/b', '.', '..', '', 'scripts.d', '.hidden', 'a\x1bb', 'x'.repeat(256)])(
  'refuses the parent %j as a failure',
  (parent) => expect(() => parse(['define', '-p', parent, '-t', 't'])).toThrow(Failure),
);

test("help outranks missing options, as libvirt's probe needs", () => {
  expect(parse('modify --defined --live --jsonfile b --help')).toBe('help');
  expect(parse('stop -h')).toBe('help');
});
