/** Reads a report, which is a stranger's file. Keys that it does not know are passed over, so a format can gain some. */
import { Failure } from '../common/errors';
import { describeJson, isJsonObject, type JsonObject, parseJson } from '../common/json';
import { hasControlCharacter, quote } from '../common/text';
import { decodeText } from '../config/decode';
import { MOST_REPORTED_FILES, MOST_REPORTED_ITEMS, type Recording, REPORT_FORMAT } from './format';

/** Throws unless the value is of its kind. `where` names the value's place in the report. */
type Check = (json: unknown, where: string) => void;

function is(expected: string, test: (json: unknown) => boolean): Check {
  return (json, where) => {
    if (json === undefined && !test(json)) throw new Failure(`${where} is missing`);
    if (!test(json)) throw new Failure(`${where} must be ${expected}, not ${describeJson(json)}`);
  };
}

const TEXT = is('a string', (json) => typeof json === 'string');
const LINE = is('one line of text', (json) => typeof json === 'string' && !hasControlCharacter(json));
const FLAG = is('true or false', (json) => typeof json === 'boolean');
const NUMBER = is('a number from 0', (json) => typeof json === 'number' && json >= 0 && Number.isFinite(json));
const OBJECT = is('an object', isJsonObject);
const ARRAY = is('an array', Array.isArray);

function oneOf(...words: string[]): Check {
  return is(`one of ${words.join(', ')}`, (json) => words.includes(json as string));
}

function optional(check: Check): Check {
  return (json, where) => (json === undefined ? undefined : check(json, where));
}

function listOf(check: Check): Check {
  return (json, where) => {
    ARRAY(json, where);
    const items = json as unknown[];
    if (items.length > MOST_REPORTED_ITEMS) {
      throw new Failure(`${where} is over the limit of ${MOST_REPORTED_ITEMS} items`);
    }
    items.forEach((item, index) => check(item, `${where}[${index}]`));
  };
}

function objectOf(checks: Readonly<Record<string, Check>>): Check {
  const members = Object.entries(checks);
  return (json, where) => {
    OBJECT(json, where);
    for (const [key, check] of members) check((json as JsonObject)[key], `${where}.${key}`);
  };
}

const ENDINGS: Readonly<Record<string, Check>> = {
  exited: objectOf({ status: NUMBER }),
  crashed: objectOf({ signal: LINE }),
  unrunnable: objectOf({ reason: LINE, advice: optional(LINE) }),
  aborted: objectOf({ reason: LINE, advice: optional(LINE) }),
};

const OUTPUT = objectOf({ kind: oneOf(...Object.keys(ENDINGS)), stdout: TEXT, stderr: TEXT });

const CALL = objectOf({
  program: TEXT,
  args: listOf(TEXT),
  outcome(json, where) {
    OUTPUT(json, where);
    ENDINGS[(json as { kind: string }).kind]?.(json, where);
  },
});

const DETAILS = objectOf({
  entries: optional(OBJECT),
  link: optional(TEXT),
  text: optional(TEXT),
  base64: optional(TEXT),
  failure: optional(objectOf({ code: optional(LINE), cause: LINE })),
  inode: optional(NUMBER),
  mode: optional(NUMBER),
  size: optional(NUMBER),
  modified_ms: optional(NUMBER),
  is_current_hook: optional(FLAG),
});

const LONGEST_NAME = 255;
const LONGEST_LINK = 4095;

function isFileName(name: string): boolean {
  const isSpecial = name === '' || name === '.' || name === '..';
  return !isSpecial && name.length <= LONGEST_NAME && !name.includes('/') && !name.includes('\0');
}

function checkFiles(files: unknown, shared: readonly unknown[]): void {
  let count = 0;
  const check = (json: unknown, path: string, mayShare: boolean): void => {
    const where = `the entry for ${quote(path || '/')}`;
    DETAILS(json, where);
    const {
      entries = {},
      link = '',
      shared: index,
    } = json as { entries?: JsonObject; link?: string; shared?: unknown };
    if (link.length > LONGEST_LINK) throw new Failure(`${where} has a link over the limit of ${LONGEST_LINK} bytes`);
    if (index !== undefined && !(mayShare && typeof index === 'number' && index in shared)) {
      throw new Failure(`${where} names no shared directory that it may use`);
    }
    for (const name of Object.keys(entries)) {
      if (++count > MOST_REPORTED_FILES) throw new Failure(`it is over the limit of ${MOST_REPORTED_FILES} files`);
      if (!isFileName(name)) throw new Failure(`${where} holds ${quote(name)}, which cannot be a file's name`);
      const entry = entries[name];
      if (entry !== null && typeof entry !== 'string') check(entry, `${path}/${name}`, mayShare);
    }
  };
  shared.forEach((directory, index) => check(directory, `shared[${index}]`, false));
  check(files, '', true);
}

const RECORDING = objectOf({
  machine: objectOf({
    name: TEXT,
    kernel: LINE,
    is_root: FLAG,
    clock_ms: NUMBER,
    uptime_seconds: (json, where) => (json === null ? undefined : NUMBER(json, where)),
  }),
  daemons: OBJECT,
  sriov_manage_runs: listOf(listOf(TEXT)),
  holders: listOf(objectOf({ pid: NUMBER, name: TEXT, args: listOf(TEXT), open: listOf(TEXT) })),
  tool_calls: listOf(CALL),
  scripts: listOf(
    objectOf({
      kind: oneOf('callouts', 'notifiers'),
      path: TEXT,
      belongs_in: optional(TEXT),
      obstacle: optional(objectOf({ kind: oneOf('mode', 'content', 'other'), reason: LINE })),
    }),
  ),
  script_calls: listOf(CALL),
  shared: listOf(OBJECT),
  files: objectOf({ entries: OBJECT }),
});

export function parseReport(bytes: Buffer): Recording {
  const json = parseJson(decodeText(bytes));
  if (!isJsonObject(json) || !Number.isInteger(json.format) || Number(json.format) < 1) {
    throw new Failure('it is no report, as it is not an object with a "format"');
  }
  if (Number(json.format) > REPORT_FORMAT) {
    const reason = `its format is ${Number(json.format)}, and this release reads up to ${REPORT_FORMAT}`;
    throw new Failure(reason, 'Use a release at least as new as the one that made it.');
  }
  RECORDING(json, 'report');
  checkFiles(json.files, json.shared as unknown[]);
  return json as unknown as Recording;
}
