/** Checks of the installation and the hardware. */
import type { Obstacle } from '../callouts/discovery';
import { shellWord, someOf } from '../common/text';
import type { HardwareSurvey } from '../sysfs/hardware';
import type { Check, Finding } from './check';

function withoutParents(inspect: (hardware: HardwareSurvey) => Finding[]): Check['find'] {
  return ({ hardware }) => (hardware ? inspect(hardware) : []);
}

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
      scripts.flatMap(({ path, belongsIn }) => {
        if (belongsIn === undefined) return [];
        const fix = `mkdir -p ${shellWord(belongsIn)} && mv -i ${shellWord(path)} ${shellWord(belongsIn)}`;
        return { subject: path, cause: 'this script is in the deprecated directory', fix };
      }),
  },
  {
    id: 'autostart-missing',
    severity: 'warning',
    find: ({ autostartGaps }) =>
      autostartGaps.map(({ file, maskedBy }) => {
        const what = file.startsWith('udev') ? 'udev rule' : 'systemd unit';
        return {
          subject: maskedBy ?? file,
          cause: `this ${what} is ${maskedBy ? 'masked' : 'not installed'}, so no device starts at boot`,
          fix: maskedBy
            ? `rm ${shellWord(maskedBy)}`
            : '"$(npm root -g)"/mdevctl-ts/packaging/install-autostart "$(command -v mdevctl)"  # or install the .deb',
        };
      }),
  },
  {
    id: 'mdev-not-loaded',
    severity: 'warning',
    find: withoutParents(({ mdevLoaded }) => {
      const cause = 'there are no parents, and the mdev module is not loaded';
      return mdevLoaded ? [] : [{ subject: 'kernel', cause, fix: 'modprobe mdev && modprobe DRIVER' }];
    }),
  },
  {
    id: 'sriov-disabled',
    severity: 'warning',
    find: withoutParents(({ gpusWithoutFunctions }) =>
      gpusWithoutFunctions.map(({ address, path }) => ({
        subject: address,
        cause: 'this SR-IOV GPU has sriov_numvfs at 0, and its parents would be its virtual functions',
        fix:
          `cat ${shellWord(`${path}/sriov_totalvfs`)} > ${shellWord(`${path}/sriov_numvfs`)}` +
          `  # on NVIDIA: /usr/lib/nvidia/sriov-manage -e ${shellWord(address)}`,
      })),
    ),
  },
  {
    id: 'nvidia-vendor-vfio',
    severity: 'warning',
    find: withoutParents(({ nvidiaVfioFunctions: functions }) =>
      functions.slice(0, 1).map(({ path }) => ({
        subject: someOf(functions.map(({ address }) => address)),
        cause:
          "nvidia/creatable_vgpu_types shows that the driver uses NVIDIA's own VFIO interface, and offers no " +
          'mediated devices. Choose a type from that file, and pass the virtual function to the VM as a PCI device',
        fix: `echo TYPE_ID > ${shellWord(`${path}/nvidia/current_vgpu_type`)}`,
      })),
    ),
  },
  {
    id: 'no-parents',
    severity: 'warning',
    find: withoutParents(({ mdevLoaded, gpusWithoutFunctions, nvidiaVfioFunctions }) => {
      if (!mdevLoaded || gpusWithoutFunctions.length > 0 || nvidiaVfioFunctions.length > 0) return [];
      const cause = 'there are no parents: the mdev module is loaded, but no driver has registered with it';
      return [
        { subject: 'kernel', cause, fix: 'modprobe DRIVER  # such as kvmgt, nvidia-vgpu-vfio, vfio_ap or vfio_ccw' },
      ];
    }),
  },
];
