import { statSync } from 'node:fs';
import { join } from 'node:path';
import { unlessMissing } from './files';

/** The udev rule and the systemd unit that start devices at boot, relative to a directory such as /usr/lib. */
export const AUTOSTART_FILES = ['udev/rules.d/60-mdevctl-autostart.rules', 'systemd/system/mdevctl-autostart@.service'];

/** Where udev and systemd look. The first file of a name hides the others. */
const SEARCH_PATH = ['etc', 'run', 'usr/local/lib', 'usr/lib', 'lib'];

export interface AutostartGap {
  readonly file: string;
  /** The link to /dev/null, or the empty file, that switches it off. Without one, it is not installed. */
  readonly maskedBy?: string;
}

export function autostartGaps(root: string): AutostartGap[] {
  return AUTOSTART_FILES.flatMap((file): AutostartGap[] => {
    for (const directory of SEARCH_PATH) {
      const path = join(root, directory, file);
      const stats = unlessMissing(() => statSync(path));
      if (stats) return stats.size > 0 ? [] : [{ file, maskedBy: path }];
    }
    return [{ file }];
  });
}
