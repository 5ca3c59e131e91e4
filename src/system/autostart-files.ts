import { join } from 'node:path';
import { disk } from './disk';
import { namesIn, textIfReadable, unlessMissing } from './files';

const GPU_UNIT = 'systemd/system/mdevctl-gpu@.service';

/** What brings devices up at boot, relative to a directory such as /usr/lib, and what is lost without each. */
export const AUTOSTART_FILES = {
  'udev/rules.d/60-mdevctl-autostart.rules': 'no device starts at boot',
  'systemd/system/mdevctl-autostart@.service': 'devices are not sure to start at boot',
  [GPU_UNIT]: 'no stored GPU comes back at boot',
  'systemd/system/mdevctl-ready.service': 'VMs may start before their devices',
};

/** Where udev and systemd look. The first file of a name hides the others. */
export const UNIT_SEARCH_PATH = ['etc', 'run', 'usr/local/lib', 'usr/lib', 'lib'];

export interface AutostartGap {
  readonly file: string;
  readonly loss: string;
  /** The link to /dev/null, or the empty file, that switches it off. Without one, it is not installed. */
  readonly maskedBy?: string;
}

/** Of those that are not installed, only the first is given: one command installs them all. */
export function autostartGaps(root: string, hasStoredGpus: boolean): AutostartGap[] {
  const needed = Object.entries(AUTOSTART_FILES).filter(([file]) => hasStoredGpus || file !== GPU_UNIT);
  const gaps = needed.flatMap(([file, loss]): AutostartGap[] => {
    for (const directory of UNIT_SEARCH_PATH) {
      const path = join(root, directory, file);
      const stats = unlessMissing(() => disk.status(path));
      if (stats) return stats.size > 0 ? [] : [{ file, loss, maskedBy: path }];
    }
    return [{ file, loss }];
  });
  return gaps.filter((gap) => gap.maskedBy !== undefined || gap === gaps.find(({ maskedBy }) => !maskedBy));
}

export const LIBVIRT_DROP_INS = ['libvirtd', 'virtqemud'].map((unit) => `etc/systemd/system/${unit}.service.d`);

export function libvirtDropInsThatStartDevices(root: string): string[] {
  return LIBVIRT_DROP_INS.map((directory) => join(root, directory))
    .flatMap((directory) => namesIn(directory).map((name) => `${directory}/${name}`))
    .filter((path) => path.endsWith('.conf') && /^\s*Exec.*start-parent-mdevs/m.test(textIfReadable(path) ?? ''));
}
