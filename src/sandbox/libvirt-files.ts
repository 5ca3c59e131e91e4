/** The files that a sandbox has for libvirt: a virsh, and the hook as the packages ship it. */
import { chmodSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { shellWord } from '../common/text';
import { HOOK_TEXT, SHIPPED_HOOK } from '../vms/hook';
import { putFile } from './tree';

export const VIRSH_COMMAND = '__virsh';

/** bin/mdevctl passes its own path before the caller's words, and the single executable is Node itself. */
function programDirectory(): string | undefined {
  const program = [process.execPath, process.argv[2] ?? ''].find((path) => basename(path) === 'mdevctl');
  return program && dirname(resolve(program));
}

/** The mdevctl that makes the sandbox comes first on the PATH, for the hook too. The machine may have another. */
export function layOutLibvirt(root: string): void {
  const directory = programDirectory();
  const virsh = [
    '#!/bin/sh',
    '# A stand-in for virsh, whose domains are those of this sandbox.',
    ...(directory === undefined ? [] : [`PATH=${shellWord(directory)}:$PATH`]),
    `MDEVCTL_ENV_ROOT=\${0%/*}/../.. exec mdevctl ${VIRSH_COMMAND} "$@"\n`,
  ];
  for (const [name, text] of Object.entries({ 'usr/bin/virsh': virsh.join('\n'), [SHIPPED_HOOK]: HOOK_TEXT })) {
    putFile(join(root, name), text);
    chmodSync(join(root, name), 0o755);
  }
}
