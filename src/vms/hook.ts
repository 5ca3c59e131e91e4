/** The state of the administrator's copy of our hook for libvirt. */
import { join } from 'node:path';
import HOOK_TEXT from '../../packaging/libvirt-hook?raw';
import { isAccessDenied } from '../common/errors';
import { disk } from '../system/disk';
import { textIfReadable } from '../system/files';

export { HOOK_TEXT };
export const SHIPPED_HOOK = 'usr/lib/mdevctl/libvirt-hook';
export const INSTALLED_HOOK = 'etc/libvirt/hooks/qemu.d/mdevctl';

/** A `link` leads to the current text, and works except under AppArmor. `unknown` is for a user who may not look. */
export type HookState = 'missing' | 'not-executable' | 'outdated' | 'link' | 'current' | 'unknown';

/** A release that only rewords a comment makes no copy outdated. */
function codeOf(script: string): string {
  return script.replace(/^(#(?!!).*)?(\n|$)/gm, '').trimEnd();
}

export function isCurrentHook(script: string): boolean {
  return codeOf(script) === codeOf(HOOK_TEXT);
}

export function hookStateOf(root: string): HookState {
  const path = join(root, INSTALLED_HOOK);
  try {
    const stats = disk.status(path);
    if (!stats?.isFile()) return 'missing';
    if ((stats.mode & 0o111) === 0) return 'not-executable';
    const text = textIfReadable(path);
    if (text === undefined) return 'unknown';
    if (!isCurrentHook(text)) return 'outdated';
    return disk.linkStatus(path)?.isSymbolicLink() ? 'link' : 'current';
  } catch (error) {
    return isAccessDenied(error) ? 'unknown' : 'missing';
  }
}
