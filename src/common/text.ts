/* eslint-disable no-control-regex -- finding control characters is this file's job */
const CONTROL = /[\u0000-\u001f\u007f-\u009f]/;
const CONTROL_EXCEPT_LAYOUT = /[\u0000-\u0008\u000b-\u001f\u007f-\u009f]/g;
const LONGEST_QUOTE = 120;

export function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length;
}

/** Without a JIT, a native search for each of these goes through a long text far sooner than one pattern. */
function hasAsciiControl(text: string): boolean {
  for (let code = 0; code < 0x20; code++) {
    if (code !== 0x09 && code !== 0x0a && text.includes(String.fromCharCode(code))) return true;
  }
  return text.includes('\x7f');
}

export function hasControlCharacter(text: string): boolean {
  return CONTROL.test(text);
}

/** Escapes all that could drive a terminal, leaving tabs and newlines. JSON stays JSON, with the same values. */
export function printable(text: string): string {
  if (isAscii(text) && !hasAsciiControl(text)) return text;
  return text.replace(CONTROL_EXCEPT_LAYOUT, (found) => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Shows a user's text in a message: delimited, on one line, and not too long. */
export function quote(text: string): string {
  return text.length > LONGEST_QUOTE ? `${JSON.stringify(text.slice(0, LONGEST_QUOTE))}...` : JSON.stringify(text);
}

/** For text that anyone may have chosen, such as a VM's name, which must not forge a line. */
export function oneLine(text: string): string {
  return hasControlCharacter(text) ? JSON.stringify(text) : text;
}

/** Keeps a command on one line, and a terminal safe. A shell drops the newlines at the end of what printf gives it. */
function wordWithEscapes(word: string): string {
  const body = word.replace(/\n+$/, '');
  const octal = (found: string): string =>
    [...Buffer.from(found)].map((byte) => `\\0${byte.toString(8).padStart(3, '0')}`).join('');
  const escaped = body.replace(/[\u0000-\u001f\u007f-\u009f\\'"]/g, octal);
  return `"$(printf %b '${escaped}')"${"$'\\n'".repeat(word.length - body.length)}`;
}

/** Spells a word for a command that the user may paste into a shell. */
export function shellWord(word: string): string {
  if (hasControlCharacter(word)) return wordWithEscapes(word);
  return /^[\w./:@%+=,-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Undefined for anything but plain digits, with or without a fraction. */
export function parseSeconds(text: string): number | undefined {
  return /^\d+(\.\d+)?$/.test(text) ? Number(text) : undefined;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Joins a list for a message, cutting a long one short. */
export function someOf(items: readonly string[], most = 8): string {
  const shown = items.slice(0, most).join(', ');
  return items.length > most ? `${shown} and ${items.length - most} more` : shown;
}

export function lines(items: readonly string[]): string {
  return items.map((item) => `${item}\n`).join('');
}

/** Orders as UTF-8 bytes do. JavaScript's own order differs beyond U+FFFF. */
export function compareBytes(a: string, b: string): number {
  if (a === b) return 0;
  if (isAscii(a) || isAscii(b)) return a < b ? -1 : 1;
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}

/** The 1-based number of the line that holds `offset`. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf('\n'); at !== -1 && at < offset; at = text.indexOf('\n', at + 1)) line++;
  return line;
}
