/** Records the processes that hold a device. Of their arguments, only those that say which VM they are. */
import { parseUuid } from '../common/names';
import { groupBy } from '../common/group';
import type { Host } from '../host/host';
import { vmNameIn } from '../system/processes';
import type { RecordedProcess } from './format';
import type { Pseudonyms } from './names';

/** `others` are processes that matter though they hold nothing. Returns what gives them all, once all names are known. */
export function recordHolders(
  { sysfs, machine: { processes } }: Host,
  others: readonly number[],
  names: Pseudonyms,
): () => RecordedProcess[] {
  const filesByPid = groupBy(sysfs.usage().openNodes(), ({ pid }) => String(pid));
  const found = [...new Set([...[...filesByPid.keys()].map(Number), ...others])].flatMap((pid) => {
    const command = processes.nameOf(pid);
    if (command === undefined) return [];
    const words = processes.commandLine(pid);
    const [vm, uuid] = [
      vmNameIn(words),
      words.includes('-uuid') ? parseUuid(words[words.indexOf('-uuid') + 1] ?? '') : undefined,
    ];
    if (vm !== null) names.addName('vm', vm);
    if (uuid) names.addVmUuid(uuid);
    // QEMU's `process=` makes the start of any text the process's name, and libvirt puts the VM's name there.
    const isRenamed = !names.keepsNames && words.some((word) => /(^|,)process=/.test(word));
    return { pid, command: isRenamed ? 'qemu' : command, vm, uuid };
  });
  return () =>
    found.map(({ pid, command, vm, uuid }) => ({
      pid,
      name: names.inText(command),
      args: [
        ...(vm === null ? [] : ['-name', `guest=${names.name(vm).replaceAll(',', ',,')}`]),
        ...(uuid ? ['-uuid', names.identifier(uuid)] : []),
      ],
      open: [
        ...new Set(filesByPid.get(String(pid))?.map(({ path }) => path.slice(Math.max(0, path.lastIndexOf('/dev/'))))),
      ],
    }));
}
