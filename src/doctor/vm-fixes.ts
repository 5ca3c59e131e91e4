/** Commands that change a VM, through its manager. */
import { byHand, inTurn, remarked } from '../common/fix';
import { parseUuid, type PciAddress, type VfioId } from '../common/names';
import { shellWord } from '../common/text';
import type { Host } from '../host/host';
import { underRoot } from '../system/files';
import type { Vm } from '../vms/vm';
import type { Survey } from './survey';

/** With its path, so that a fix for a sandbox never reaches the machine's own libvirt. */
function virshOf({ root }: Host): string {
  return shellWord(underRoot(root, 'usr/bin/virsh'));
}

/** virsh takes a number for an id, and a word that begins with a hyphen for an option. */
function domainWord({ name, uuid }: Pick<Vm, 'name' | 'uuid'>): string {
  if (uuid && (/^\s*[+-]?\d+$/.test(name) || parseUuid(name))) return uuid;
  return shellWord(name.startsWith('-') ? `--domain=${name}` : name);
}

/** For mdevctl's own `vm` commands. */
export function vmCommand(verb: string, { name }: Vm, operands: readonly string[] = [], options = ''): string {
  const words = [...(name.startsWith('-') ? ['--'] : []), name, ...operands].map(shellWord);
  return ['mdevctl vm', verb, options, ...words].filter(Boolean).join(' ');
}

export function editByHand(host: Host, vm: Vm, whatToDo: string): string {
  const show = vm.manager === 'libvirt' ? `${virshOf(host)} dumpxml --inactive ${domainWord(vm)}` : undefined;
  return byHand(show ?? `cat ${shellWord(vm.path ?? '')}`, whatToDo);
}

function shutdownOf(host: Host, vm: Pick<Vm, 'name' | 'uuid' | 'number' | 'manager'>): string {
  if (vm.manager !== 'libvirt') {
    return `${vm.manager === 'proxmox' ? 'qm' : 'pct'} shutdown ${shellWord(vm.number ?? '')}`;
  }
  const virsh = virshOf(host);
  // virsh does not wait for the guest.
  const wait = `while ${virsh} list --name | grep -Fxe ${shellWord(vm.name)} >/dev/null; do sleep 1; done`;
  return `${virsh} shutdown ${domainWord(vm)} && ${wait}`;
}

/** Shuts down the VMs that hold a device. What to do about any other process is for a person to say. */
export function shutdownFix({ host, usage }: Survey, id: VfioId, alternative: string): string {
  const holders = usage.holders(id) ?? [];
  const steps = holders.map(({ pid, vm: name }) => {
    if (name === null) return byHand(`ps -fp ${pid}`, 'end this process, or have it close the device');
    const known = host.vms.all().filter((vm) => vm.name === name);
    const vm = known.find((each) => host.vms.isActive(each)) ?? known[0];
    return remarked(shutdownOf(host, vm ?? { name, manager: 'libvirt' }), alternative);
  });
  return steps.length > 0 ? inTurn(...steps) : byHand(`sudo mdevctl status -u ${id}`, 'end what holds the device');
}

/** Changes `managed` on one `<hostdev>`. libvirt prints each in the same form, whatever it was given. */
export function managedFix(host: Host, vm: Vm, id: PciAddress, managed: 'yes' | 'no'): string {
  const [domain, bus, slot, func] = id.split(/[:.]/);
  const address = `domain=.0x${domain}. bus=.0x${bus}. slot=.0x${slot}. function=.0x${func}.`;
  const script = `s/managed=.[a-z]+.([^<]*(<driver[^<]*)?<source[^<]*<address ${address})/managed="${managed}"\\1/`;
  const virsh = virshOf(host);
  return `${virsh} dumpxml --inactive --security-info ${domainWord(vm)} | sed -zE '${script}' | ${virsh} define /dev/stdin`;
}

/** Applies sed's command to a line of a Proxmox guest's settings, present or pending, and leaves its snapshots alone. */
export function proxmoxEdit({ path = '' }: Vm, key: string, command: string): string {
  return `sed -i -E ${shellWord(`/^\\[[^P]/,$b; /^${key}:/{${command}}`)} ${shellWord(path)}`;
}

export function noAutostartFix(host: Host, vm: Vm): string {
  return vm.manager === 'libvirt'
    ? `${virshOf(host)} autostart --disable ${domainWord(vm)}`
    : proxmoxEdit(vm, 'onboot', 'd');
}
