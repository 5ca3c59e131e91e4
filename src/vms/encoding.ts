/** A VM's file as text, in a way that gives the same bytes back. */
import { isUtf8 } from 'node:buffer';
import { Failure } from '../common/errors';

export type Encoding = 'utf8' | 'latin1' | 'utf16le' | 'utf16be';

const DECLARES_LATIN1 = /^<\?xml[^>]*encoding\s*=\s*["'](iso-?8859-1|latin-?1|(windows-|cp)1252)["']/i;

/** Such a file starts with a byte-order mark or an ASCII character, whose zero byte gives UTF-16 away. */
function encodingOf(bytes: Buffer): Encoding {
  const [first, second] = [bytes[0], bytes[1]];
  if (bytes.length % 2 === 0 && ((first === 0xff && second === 0xfe) || second === 0)) return 'utf16le';
  if (bytes.length % 2 === 0 && ((first === 0xfe && second === 0xff) || first === 0)) return 'utf16be';
  if (isUtf8(bytes)) return 'utf8';
  // Proxmox's files declare nothing, and only their comments can be other than ASCII.
  const start = bytes.toString('latin1', 0, 100);
  if (!start.includes('<') || start.startsWith('#') || DECLARES_LATIN1.test(start)) return 'latin1';
  throw new Failure('it is not valid UTF-8', 'Save the file as UTF-8.');
}

/** A byte-order mark stays in the text. */
export function decode(bytes: Buffer): { text: string; encoding: Encoding } {
  const encoding = encodingOf(bytes);
  const text = encoding === 'utf16be' ? Buffer.from(bytes).swap16().toString('utf16le') : bytes.toString(encoding);
  return { text, encoding };
}

export function encode(text: string, encoding: Encoding): Buffer {
  return encoding === 'utf16be' ? Buffer.from(text, 'utf16le').swap16() : Buffer.from(text, encoding);
}
