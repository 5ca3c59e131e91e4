/** Causes and cures that take a second look to tell. */
import { isPciAddress, type ParentName } from '../common/names';
import { shellWord } from '../common/text';
import { canonicalPath, isUsableAsInput, type Quirk } from '../config/quirks';
import { type ReadableFile, removalCommand, type UnreadableFile } from '../config/stored-file';
import type { Host } from '../host/host';
import type { Card } from '../sysfs/pci';
import { commandFor, type Finding } from './check';

export const AS_ROOT = 'sudo mdevctl doctor';

/** The s390 drivers, by the form of their parents' names. */
const DRIVERS = [
  [/^matrix$/, 'vfio_ap'],
  [/^\w+\.\w\.\w{4}$/, 'vfio_ccw'],
] as const;

export function whyAbsent({ sysfs, pci }: Host, parent: ParentName): { cause: string; cure: string } {
  const absent = 'the parent is not present';
  if (isPciAddress(parent)) {
    const onBus = (card: Card): boolean => card.totalFunctions > 0 && card.address.slice(0, -4) === parent.slice(0, -4);
    const gpu = pci.cards().find(onBus)?.address;
    if (gpu) {
      return { cause: `${absent}, and the GPU ${gpu} is divided into functions`, cure: `mdevctl gpu set -p ${gpu}` };
    }
    const driver = pci.driver(parent);
    const state = driver
      ? `its driver, ${driver}, has not registered it`
      : pci.has(parent)
        ? 'it has no driver'
        : 'there is no such PCI device';
    return { cause: `${absent}: ${state}`, cure: `lspci -ks ${parent}` };
  }
  const module = DRIVERS.find(([form]) => form.test(parent))?.[1];
  if (module && sysfs.isLoaded(module)) return { cause: `${absent}, though ${module} is loaded`, cure: 'dmesg' };
  if (module) return { cause: `${absent}, and ${module} is not loaded`, cure: `modprobe ${module}` };
  return { cause: `${absent}: no driver has registered it, or the hardware has gone`, cure: 'dmesg' };
}

export function plainRewrite(file: ReadableFile, quirks: readonly Quirk[]): string {
  const [path, canonical] = [shellWord(file.path), shellWord(canonicalPath(file))];
  const has = (kind: Quirk['kind']): boolean => quirks.some((quirk) => quirk.kind === kind);
  const steps = [
    has('link') && `cp -p --remove-destination "$(readlink -f ${path})" ${path}`,
    has('name') && `mv -n ${path} ${canonical}`,
    has('content') && commandFor('modify', file, `--${file.definition.start}`),
  ];
  return steps.filter(Boolean).join(' && ');
}

export function withoutGroup(subject: string): Finding {
  return {
    subject,
    cause:
      'it has no iommu_group, so no VM can open it and libvirt does not list it: its driver has not bound it to VFIO',
    fix: 'dmesg  # then stop and start it',
  };
}

export function cureForUnreadable(file: UnreadableFile): string {
  if (file.accessDenied) return AS_ROOT;
  return isUsableAsInput(file)
    ? commandFor('modify', file, '--jsonfile', file.path)
    : `${removalCommand(file)}  # or correct the file`;
}
