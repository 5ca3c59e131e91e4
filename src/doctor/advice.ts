/** Causes and cures that take a second look to tell. */
import { byHand, remarked } from '../common/fix';
import { isPciAddress } from '../common/names';
import { shellWord } from '../common/text';
import { canonicalPath, isUsableAsInput, type Quirk } from '../config/quirks';
import { type ReadableFile, removalCommand, type UnreadableFile } from '../config/stored-file';
import { hasNoVfsEnabled } from '../gpu/model';
import type { Host } from '../host/host';
import type { Denial } from '../system/apparmor';
import { underRoot } from '../system/files';
import { commandFor, type Finding } from './check';
import type { Survey } from './survey';

/** The same question, put by someone who may read everything. */
export function asRoot({ focus: { id, vmName } }: Survey): string {
  const words = id ? ['-u', id] : vmName === undefined ? [] : [`--vm=${vmName}`];
  return ['sudo mdevctl doctor', ...words.map(shellWord)].join(' ');
}

/** A name that starts with a dot is passed over, so the file is out of the way and nothing is lost. */
export function hidingFix(path: string): string {
  return `mv -T --backup=numbered ${shellWord(path)} ${shellWord(path.replace(/[^/]*$/, '.$&'))}`;
}

export function editingFix(path: string): string {
  return byHand(`cat ${shellWord(path)}`, 'only its author knows what was meant, so correct it in an editor');
}

/** The installer lies beside the mdevctl of npm or of a checkout. */
export function installAutostartFix(root: string): string {
  const installer = '"$(dirname "$(readlink -f "$(command -v mdevctl)")")"/../packaging/install-autostart';
  const command = `DESTDIR=${shellWord(underRoot(root, ''))} ${installer} "$(command -v mdevctl)"`;
  return remarked(command, 'or install a package');
}

export function hasAppArmor({ sysfs }: Host): boolean {
  return sysfs.moduleParameter('apparmor', 'enabled') === 'Y';
}

export function allowingFix({ program, profile, additions, isByRule }: Denial): string {
  const [main, local] = [shellWord(profile), shellWord(additions)];
  if (isByRule) {
    return byHand(`grep -sn deny ${main} ${local}`, 'remove the rule that denies it, and reload the profile');
  }
  const rule = `printf '\\n%s\\n' ${shellWord(`"${program}" PUx,`)} >> ${local}`;
  return `mkdir -p ${shellWord(additions.replace(/\/[^/]*$/, ''))} && ${rule} && apparmor_parser -r ${main}`;
}

/** The s390 drivers, by the form of their parents' names. */
const DRIVERS = [
  [/^matrix$/, 'vfio_ap'],
  [/^\w+\.\w\.\w{4}$/, 'vfio_ccw'],
] as const;

/** Where nothing shows that the parent can come back, the fix is to give the definition up. */
export function whyAbsent(survey: Survey, file: ReadableFile): Pick<Finding, 'cause' | 'fix' | 'fixForConsequences'> {
  const [{ sysfs, pci }, { parent }] = [survey.host, file];
  const [absent, undefine] = ['the parent is not present', commandFor('undefine', file)];
  const orUndefine = `or, if it is gone for good: ${undefine}`;
  const gone = (cause: string, look: string): ReturnType<typeof whyAbsent> => ({
    cause,
    fix: remarked(undefine, `if it is gone for good; see \`${look}\` first`),
    fixForConsequences: byHand(look, 'the parent has to come back, or the device be defined under another'),
  });
  const gpu = survey.gpuAt(parent);
  if (gpu && gpu.address !== parent && (hasNoVfsEnabled(gpu) || gpu.obstacles.length > 0)) {
    const enable = `mdevctl gpu ${gpu.file ? 'start' : 'set'} -p ${gpu.address}`;
    return {
      cause: `${absent}, and the GPU ${gpu.address} is divided into functions`,
      fix: remarked(enable, orUndefine),
    };
  }
  if (gpu?.division && gpu.obstacles.length === 0) {
    return gone(
      `${absent}: the GPU ${gpu.address} offers no mediated devices there`,
      `mdevctl gpu list -p ${gpu.address}`,
    );
  }
  if (isPciAddress(parent)) {
    if (!pci.has(parent)) return gone(`${absent}: there is no such PCI device`, 'lspci -D');
    const driver = pci.driver(parent);
    const cause = `${absent}: ${driver ? `its driver, ${driver}, has not registered it` : 'it has no driver'}`;
    // The GPU's own finding has the fix.
    if (gpu?.obstacles.length) return { cause, fix: '' };
    return { cause, fix: byHand(`lspci -ks ${parent}`, `give it a driver that has mediated devices ${orUndefine}`) };
  }
  const module = DRIVERS.find(([form]) => form.test(parent))?.[1];
  if (!module) return gone(`${absent}: no driver has registered it, or the hardware has gone`, 'dmesg');
  if (sysfs.isLoaded(module)) return gone(`${absent}, though ${module} is loaded`, 'dmesg');
  return { cause: `${absent}, and ${module} is not loaded`, fix: remarked(`modprobe ${module}`, orUndefine) };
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
    fix: byHand('dmesg', 'see why the driver did not, and then stop and start the device'),
  };
}

export function cureForUnreadable(survey: Survey, file: UnreadableFile): Pick<Finding, 'fix' | 'fixForConsequences'> {
  if (file.accessDenied) return { fix: asRoot(survey) };
  if (isUsableAsInput(file)) return { fix: commandFor('modify', file, '--jsonfile', file.path) };
  return { fix: remarked(removalCommand(file), 'or correct the file'), fixForConsequences: editingFix(file.path) };
}

/** A rewrite settles a repeated key and an unknown `start`, and keeps a misspelt key as it keeps any other. */
export function cureForComplaint(file: ReadableFile, complaint: string): string {
  const shadowed = file.shadowed.find((path) => complaint.startsWith(path));
  if (shadowed !== undefined) return hidingFix(shadowed);
  if (complaint.includes('must be spelled')) return editingFix(file.path);
  return remarked(commandFor('modify', file, `--${file.definition.start}`), 'it stores the file as it is read now');
}
