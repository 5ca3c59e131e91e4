/** JSON.parse, with limits, faults located by line, and repeated keys noticed. */
import { causeOf, Failure } from './errors';
import { jsonSyntax } from './json-syntax';
import { JSON_DEPTH, JSON_VALUES } from './limits';
import { lineAt, quote } from './text';
import { WrittenNumber } from './written-number';

export type JsonObject = Readonly<Record<string, unknown>>;

/** Hears of a fault that leaves the input usable. It may throw, to refuse the input after all. */
export type Complain = (fault: string) => void;

export const refuse: Complain = (fault) => {
  throw new Failure(fault);
};

export function isJsonObject(json: unknown): json is JsonObject {
  return typeof json === 'object' && json !== null && !Array.isArray(json) && !(json instanceof WrittenNumber);
}

/** Names an unwanted value in a message. */
export function describeJson(json: unknown): string {
  if (typeof json === 'string') return quote(json);
  if (Array.isArray(json)) return 'an array';
  return isJsonObject(json) ? 'an object' : String(json);
}

const SPACE = 0x20;
const [QUOTE, BACKSLASH, COLON, COMMA, OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\:,[]{}');
const [MINUS, ZERO, NINE] = [0x2d, 0x30, 0x39];
const NUMBER = /[-+.\deE]+/y;

/** Where the string that opens at `start` closes. Without a JIT, a native search is many times quicker than a loop. */
function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end >= 0; end = text.indexOf('"', end + 1)) {
    let backslashes = 0;
    while (text.charCodeAt(end - backslashes - 1) === BACKSLASH) backslashes++;
    if (backslashes % 2 === 0) return end;
  }
  return text.length;
}

/** Counts the keys in the text. Enforces the limits on the way, before a parser spends memory. */
function keysInText(text: string, onNumber?: (written: string) => void): number {
  let keys = 0;
  let depth = 0;
  let values = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code <= SPACE) continue;
    if (code === QUOTE) at = endOfString(text, at);
    else if (code === COLON) keys++;
    else if (code === CLOSE_ARRAY || code === CLOSE_OBJECT) depth--;
    else if ((code === OPEN_ARRAY || code === OPEN_OBJECT) && ++depth > JSON_DEPTH) {
      throw new Failure(`line ${lineAt(text, at)}: nesting is over the limit of ${JSON_DEPTH} levels`);
    } else if ((code === COMMA || code === OPEN_ARRAY || code === OPEN_OBJECT) && ++values > JSON_VALUES) {
      throw new Failure(`it holds more than the limit of ${JSON_VALUES} values`);
    } else if (onNumber && code <= NINE && (code >= ZERO || code === MINUS)) {
      NUMBER.lastIndex = at;
      const written = NUMBER.exec(text)?.[0] ?? '0';
      onNumber(written);
      at += written.length - 1;
    }
  }
  return keys;
}

function keysInValue(json: unknown): number {
  if (typeof json !== 'object' || json === null) return 0;
  const children: unknown[] = Object.values(json);
  let keys = Array.isArray(json) ? 0 : children.length;
  for (const child of children) keys += keysInValue(child);
  return keys;
}

/** JSON.parse gives no position for many faults, so a parser that does is asked after it has failed. */
function throwSyntaxFault(text: string, error: unknown): never {
  const { printParseErrorCode, visit } = jsonSyntax();
  const onError = (code: number, offset: number, length: number, line: number): never => {
    const fault = printParseErrorCode(code).replace(/(?<=.)[A-Z]/g, ' $&');
    const place = length === 0 ? 'at the end' : `at ${quote(text.slice(offset, offset + length))}`;
    throw new Failure(`line ${line + 1}: not valid JSON (${fault.toLowerCase()} ${place})`);
  };
  visit(text, { onError }, { disallowComments: true });
  throw new Failure(`not valid JSON (${causeOf(error)})`);
}

function firstRepeatedKey(text: string): string {
  const openObjects: Set<string>[] = [];
  let fault: string | undefined;
  jsonSyntax().visit(text, {
    onObjectBegin: () => void openObjects.push(new Set()),
    onObjectEnd: () => void openObjects.pop(),
    onObjectProperty: (key, _offset, _length, line) => {
      const seen = openObjects.at(-1);
      if (seen?.has(key)) fault ??= `line ${line + 1}: the key ${quote(key)} is given twice in one object`;
      seen?.add(key);
    },
  });
  return fault ?? 'a key is given twice in one object';
}

function parse(text: string, complain: Complain, onNumber?: (written: string) => void): unknown {
  if (text.trim() === '') throw new Failure('it is empty');
  const keys = keysInText(text, onNumber);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    throwSyntaxFault(text, error);
  }
  // JSON.parse keeps the last of a repeated key, which would drop an attribute or a whole parent unnoticed.
  if (keysInValue(json) !== keys) complain(firstRepeatedKey(text));
  return json;
}

export function parseJson(text: string, complain: Complain = refuse): unknown {
  return parse(text, complain);
}

/** Each number that `isKept` becomes a WrittenNumber. Only a text that has one is gone through a second time. */
export function parseKeepingNumbers(text: string, isKept: (written: string) => boolean): unknown {
  let hasKept = false;
  const root = { json: parse(text, refuse, (written) => (hasKept ||= isKept(written))) };
  if (!hasKept) return root.json;
  type Container = Record<string | number, unknown>;
  jsonSyntax().visit(text, {
    onLiteralValue(value, offset, length, _line, _column, pathOf) {
      const written = text.slice(offset, offset + length);
      if (typeof value !== 'number' || !isKept(written)) return;
      let [container, key]: [Container, string | number] = [root, 'json'];
      for (const next of pathOf()) [container, key] = [container[key] as Container, next];
      container[key] = new WrittenNumber(written);
    },
  });
  return root.json;
}
