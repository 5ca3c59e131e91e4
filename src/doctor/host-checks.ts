/** Checks of the installation. */
import type { Obstacle } from '../callouts/discovery';
import { shellWord } from '../common/text';
import { denialsOfMdevctl } from '../system/apparmor';
import { autostartGaps, libvirtDropInsThatStartDevices } from '../system/autostart-files';
import type { Check } from './check';

/** s390-tools installs this in both directories, so that older versions of mdevctl find it too. */
const DEPRECATED_ON_PURPOSE = 'ap-check.sh';

const SCRIPT_FIXES: Record<Obstacle['kind'], string> = { mode: 'chmod +x', content: 'sudoedit', other: 'ls -ld' };

export const HOST_CHECKS: readonly Check[] = [
  {
    id: 'script-not-executable',
    severity: 'warning',
    find: ({ scripts }) =>
      scripts.flatMap(({ path, obstacle }) => {
        if (!obstacle) return [];
        const fix = `${SCRIPT_FIXES[obstacle.kind]} ${shellWord(path)}`;
        return { subject: path, cause: `this script cannot be executed: ${obstacle.reason}`, fix };
      }),
  },
  {
    id: 'script-in-deprecated-directory',
    severity: 'warning',
    find: ({ scripts }) =>
      scripts.flatMap(({ name, path, belongsIn }) => {
        if (belongsIn === undefined || name === DEPRECATED_ON_PURPOSE) return [];
        const fix = `mkdir -p ${shellWord(belongsIn)} && mv -i ${shellWord(path)} ${shellWord(belongsIn)}`;
        return { subject: path, cause: 'this script is in the deprecated directory', fix };
      }),
  },
  {
    id: 'autostart-missing',
    severity: 'warning',
    find: ({ host }) =>
      autostartGaps(host.root, host.gpuStore.addresses().length > 0).map(({ file, loss, maskedBy }) => {
        const what = file.startsWith('udev') ? 'udev rule' : 'systemd unit';
        return {
          subject: maskedBy ?? file,
          cause: `this ${what} is ${maskedBy ? 'masked' : 'not installed'}, so ${loss}`,
          fix: maskedBy
            ? `rm ${shellWord(maskedBy)}`
            : '"$(npm root -g)"/mdevctl-ts/packaging/install-autostart "$(command -v mdevctl)"  # or install a package',
        };
      }),
  },
  {
    id: 'libvirt-drop-in',
    severity: 'warning',
    find: ({ host }) =>
      libvirtDropInsThatStartDevices(host.root).map((path) => ({
        subject: path,
        cause:
          'this drop-in starts stopped devices again whenever libvirt starts, and mdevctl-ready.service has replaced it',
        fix: `sed -i /start-parent-mdevs/d ${shellWord(path)} && systemctl daemon-reload`,
      })),
  },
  {
    id: 'apparmor-denies-libvirt',
    severity: 'warning',
    find: ({ host }) =>
      (host.sysfs.moduleParameter('apparmor', 'enabled') === 'Y' ? denialsOfMdevctl(host.root) : []).map(
        ({ program, profile, additions }) => ({
          subject: program,
          cause: `libvirt's AppArmor profile ${profile} does not let it run this file, so libvirt can neither list nor make mediated devices`,
          fix: `echo ${shellWord(`"${program}" PUx,`)} >> ${shellWord(additions)} && apparmor_parser -r ${shellWord(profile)}  # or install a package`,
        }),
      ),
  },
];
