import { accessSync, constants, existsSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { causeOf, isAccessDenied, isMissing } from '../common/errors';
import { compareBytes, quote } from '../common/text';
import { namesIn, withOpenFile } from '../system/files';

export type ScriptKind = 'callouts' | 'notifiers';

/** Why a file cannot be executed. `mode` alone is how an administrator switches a script off. */
export interface Obstacle {
  readonly kind: 'mode' | 'content' | 'other';
  readonly reason: string;
}

export interface Script {
  readonly name: string;
  readonly path: string;
  /** For a script in the deprecated directory, the directory that it belongs in. */
  readonly belongsIn: string | undefined;
  readonly obstacle: Obstacle | undefined;
}

/** As much as the kernel reads to choose an interpreter. */
const HEAD_BYTES = 256;

function readHead(path: string): string {
  const head = Buffer.alloc(HEAD_BYTES);
  return withOpenFile(path, 'r', (descriptor) => head.toString('utf8', 0, readSync(descriptor, head)));
}

/** Node would hand a file without `#!` to /bin/sh, where a stray README would become a veto. Upstream passes it over. */
function contentFault(head: string): string | undefined {
  if (head.startsWith('\x7fELF')) return undefined;
  const interpreter = /^#![ \t]*([^ \t\n]+)/.exec(head)?.[1];
  if (interpreter === undefined) return 'it does not start with a #! line';
  if (interpreter.endsWith('\r')) return 'its lines end in CRLF';
  return existsSync(interpreter) ? undefined : `its interpreter ${quote(interpreter)} does not exist`;
}

function findObstacle(path: string): Obstacle | undefined {
  try {
    const stats = statSync(path);
    if (!stats.isFile()) return { kind: 'other', reason: 'it is not a regular file' };
    if ((stats.mode & 0o111) === 0) return { kind: 'mode', reason: 'it lacks the execute permission' };
    accessSync(path, constants.X_OK);
    const reason = contentFault(readHead(path));
    return reason === undefined ? undefined : { kind: 'content', reason };
  } catch (error) {
    if (isMissing(error)) return { kind: 'other', reason: 'it is a link to a file that does not exist' };
    // A script that is for root alone may be perfectly sound.
    if (isAccessDenied(error) && process.getuid?.() !== 0) return undefined;
    return { kind: 'other', reason: `it cannot be opened for execution (${causeOf(error)})` };
  }
}

/** Every file in the script directories, in the order in which they are tried. */
export function findScripts(root: string, kind: ScriptKind): Script[] {
  const current = join(root, 'usr/lib/mdevctl/scripts.d', kind);
  const deprecated = join(root, 'etc/mdevctl.d/scripts.d', kind);
  return [current, deprecated].flatMap((directory) =>
    namesIn(directory)
      .sort(compareBytes)
      .map((name) => {
        const path = `${directory}/${name}`;
        return { name, path, belongsIn: directory === current ? undefined : current, obstacle: findObstacle(path) };
      }),
  );
}
