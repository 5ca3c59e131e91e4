import { isUtf8 } from 'node:buffer';
import { Failure } from '../common/errors';
import { lineAt } from '../common/text';

const SAVE_AS_UTF8 = 'Save the file as UTF-8.';
const REPLACEMENT_CHARACTER = '\ufffd';

function decodeUtf8(bytes: Buffer): string {
  const text = bytes.toString('utf8');
  if (text.includes(REPLACEMENT_CHARACTER) && !isUtf8(bytes)) {
    // Probably a legacy code page, and guessing which would change the user's text.
    const line = lineAt(text, text.indexOf(REPLACEMENT_CHARACTER));
    throw new Failure(`line ${line}: the text is not valid UTF-8`, SAVE_AS_UTF8);
  }
  return text;
}

function decodeUtf16(bytes: Buffer, bigEndian: boolean): string {
  if (bytes.length % 2 !== 0) throw new Failure('it looks like UTF-16, but ends in half a character', SAVE_AS_UTF8);
  return (bigEndian ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
}

/** JSON starts with an ASCII character, so its zero bytes give the encoding away even without a byte-order mark. */
function decode(bytes: Buffer): string {
  const first = bytes[0];
  const second = bytes[1];
  const bigEndian = (first === 0xfe && second === 0xff) || first === 0;
  const littleEndian = (first === 0xff && second === 0xfe) || second === 0;
  if (!bigEndian && !littleEndian) return decodeUtf8(bytes);
  if (bytes.every((byte) => byte === 0)) throw new Failure('it holds nothing but zero bytes');
  if ((first === 0 && second === 0) || (bytes[2] === 0 && bytes[3] === 0)) {
    throw new Failure('it is UTF-32, or not text at all', SAVE_AS_UTF8);
  }
  return decodeUtf16(bytes, bigEndian);
}

/** Decodes a JSON file saved as UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  return decode(bytes).replace(/^\ufeff+/, '');
}
