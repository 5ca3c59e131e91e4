/** People write comments and trailing commas in JSON. Both are dropped and all line ends kept, so a fault keeps its line. */
import { Failure } from '../common/errors';

const [QUOTE, BACKSLASH, SLASH, STAR, COMMA, NEWLINE, SPACE = 0, CLOSE_ARRAY, CLOSE_OBJECT] =
  Buffer.from('"\\/*,\n ]}');
/** A comma that follows one of these follows no value, and is left for the parser to refuse. */
const BEFORE_NO_VALUE: readonly (number | undefined)[] = [...Buffer.from('[{,:')];

/** One pass over the bytes, in place. A pattern would need stack in proportion to a long string. */
function dropExtras(bytes: Buffer): Buffer {
  let length = 0;
  let lastComma: number | undefined;
  let previous: number | undefined;
  let isInString = false;
  let hasBlockEnd = true;
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] ?? 0;
    if (isInString) {
      if (byte === BACKSLASH && at + 1 < bytes.length) bytes[length++] = bytes[at++] ?? 0;
      else isInString = byte !== QUOTE && byte !== NEWLINE;
      bytes[length++] = bytes[at] ?? 0;
      continue;
    }
    if (byte === SLASH && bytes[at + 1] === SLASH) {
      const end = bytes.indexOf('\n', at);
      at = (end === -1 ? bytes.length : end) - 1;
      continue;
    }
    const blockEnd: number = byte === SLASH && bytes[at + 1] === STAR && hasBlockEnd ? bytes.indexOf('*/', at + 2) : 0;
    hasBlockEnd &&= blockEnd !== -1;
    if (blockEnd > 0) {
      bytes[length++] = SPACE;
      for (at += 2; at <= blockEnd; at++) if (bytes[at] === NEWLINE) bytes[length++] = bytes[at] ?? 0;
      continue;
    }
    if (byte > SPACE) {
      if (lastComma !== undefined && (byte === CLOSE_ARRAY || byte === CLOSE_OBJECT)) bytes[lastComma] = SPACE;
      lastComma = byte === COMMA && !BEFORE_NO_VALUE.includes(previous) ? length : undefined;
      isInString = byte === QUOTE;
      previous = byte;
    }
    bytes[length++] = byte;
  }
  return bytes.subarray(0, length);
}

export function plainJson(text: string): string {
  if (!text.includes('//') && !text.includes('/*') && !/,\s*[\]}]/.test(text)) return text;
  if (!text.isWellFormed()) throw new Failure('the text is not valid Unicode', 'Save the file as UTF-8.');
  return dropExtras(Buffer.from(text)).toString();
}
