/** Checks of the installation. */
import type { Obstacle } from '../callouts/discovery';
import { byHand } from '../common/fix';
import { shellWord } from '../common/text';
import { denialsOfMdevctl } from '../system/apparmor';
import { autostartGaps, libvirtDropInsThatStartDevices } from '../system/autostart-files';
import { libvirtDaemon } from '../vms/libvirt-install';
import { isAsking } from '../vms/vm';
import { allowingFix, hasAppArmor, installAutostartFix } from './advice';
import type { Check } from './check';
import { topic } from './topics';

/** s390-tools installs this in both directories, so that older versions of mdevctl find it too. */
const DEPRECATED_ON_PURPOSE = 'ap-check.sh';

function scriptFix(path: string, { kind, reason }: Obstacle): string {
  const word = shellWord(path);
  if (kind === 'mode') return `chmod +x ${word}`;
  if (reason.includes('CRLF')) return `sed -i --follow-symlinks 's/\\r$//' ${word}`;
  if (reason.includes('link to a file')) return `rm ${word}`;
  return kind === 'content'
    ? byHand(`head -n 1 ${word}`, 'give it a #! line whose interpreter is installed, or remove it')
    : byHand(`ls -ld ${word}`, 'put a program in its place, or remove it');
}

export const HOST_CHECKS: readonly Check[] = [
  {
    id: 'script-not-executable',
    severity: 'warning',
    find: ({ scripts }) =>
      scripts.flatMap(({ path, obstacle }) => {
        if (!obstacle) return [];
        const fix = scriptFix(path, obstacle);
        return { subject: path, cause: `this script cannot be executed: ${obstacle.reason}`, fix };
      }),
  },
  {
    id: 'script-in-deprecated-directory',
    severity: 'warning',
    find: ({ scripts }) =>
      scripts.flatMap(({ name, path, belongsIn }) => {
        if (belongsIn === undefined || name === DEPRECATED_ON_PURPOSE) return [];
        const [from, to, twin] = [path, belongsIn, `${belongsIn}/${name}`].map(shellWord);
        const fix = scripts.some((other) => other.path === `${belongsIn}/${name}`)
          ? byHand(`diff ${from} ${twin}`, 'both directories have a script of this name, so remove one')
          : `mkdir -p ${to} && mv -n ${from} ${to}`;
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
          fix: maskedBy ? `rm ${shellWord(maskedBy)}` : installAutostartFix(host.root),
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
      (hasAppArmor(host) ? denialsOfMdevctl(host.root) : []).map((denial) => {
        const failsHook = denial.daemon === 'libvirtd' && host.vms.hasHook() && libvirtDaemon(host.root) === 'libvirtd';
        const asking = host.vms.all().filter(({ devices }) => devices.some(isAsking));
        return {
          subject: denial.program,
          cause: `libvirt's AppArmor profile ${denial.profile} does not let it run this file, so libvirt can neither list nor make mediated devices`,
          fix: allowingFix(denial),
          blocks: failsHook ? [topic.hook, ...asking.map(topic.vm)] : [],
        };
      }),
  },
];
