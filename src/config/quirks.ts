/** How a stored file differs from the plain ones that upstream and IBM's ap-check read. */
import { dirname } from 'node:path';
import { type JsonObject, parseJson, refuse } from '../common/json';
import { quote } from '../common/text';
import { disk } from '../system/disk';
import { decodeText } from './decode';
import { definitionFromJson } from './format';
import { plainJson } from './relaxed';
import type { Entry, ReadableFile, UnreadableFile } from './stored-file';

export interface Quirk {
  readonly kind: 'content' | 'name' | 'link';
  readonly reason: string;
}

export function canonicalPath({ path, uuid }: Entry): string {
  return `${dirname(path)}/${uuid}`;
}

function contentQuirk({ bytes = Buffer.alloc(0), definition }: ReadableFile): string | undefined {
  const text = decodeText(bytes);
  if (text !== bytes.toString()) return bytes.includes(0) ? 'it is UTF-16' : 'it starts with a byte-order mark';
  const { start } = JSON.parse(text) as JsonObject;
  const isOtherCase =
    typeof start === 'string' && start !== definition.start && start.toLowerCase() === definition.start;
  return isOtherCase ? `"start" is ${quote(start)}, not in lower case` : undefined;
}

export function quirksOf(file: ReadableFile): Quirk[] {
  const content = contentQuirk(file);
  const quirks: (Quirk | false)[] = [
    content !== undefined && { kind: 'content', reason: content },
    file.path !== canonicalPath(file) && {
      kind: 'name',
      reason: 'its name is not the UUID in lower case with hyphens',
    },
    disk.linkStatus(file.path)?.isSymbolicLink() === true && {
      kind: 'link',
      reason: 'it is a symbolic link',
    },
  ];
  return quirks.filter((quirk) => quirk !== false);
}

/** Whether `--jsonfile`, which takes comments and trailing commas, would take this file. */
export function isUsableAsInput({ bytes }: UnreadableFile): boolean {
  try {
    definitionFromJson(parseJson(plainJson(decodeText(bytes ?? Buffer.alloc(0)))), refuse);
    return true;
  } catch {
    return false;
  }
}
