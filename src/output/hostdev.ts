import { isUuid, type VfioId } from '../common/names';

/** libvirt's element for a device. Both kinds of id are plain hexadecimal, so nothing needs escaping. */
export function hostdevLines(id: VfioId, managed: boolean): string[] {
  const [domain, bus, slot, func] = id.split(/[:.]/);
  const [kind, address] = isUuid(id)
    ? [`type='mdev' managed='no' model='vfio-pci'`, `uuid='${id}'`]
    : [
        `type='pci' managed='${managed ? 'yes' : 'no'}'`,
        `domain='0x${domain}' bus='0x${bus}' slot='0x${slot}' function='0x${func}'`,
      ];
  return [`<hostdev mode='subsystem' ${kind}>`, '  <source>', `    <address ${address}/>`, '  </source>', '</hostdev>'];
}
