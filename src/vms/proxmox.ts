/** The devices that Proxmox's VMs and containers name. */
import { parsePciAddress, parseUuid, type PciAddress } from '../common/names';
import { devicesInArguments } from './qemu-arguments';
import type { NamedDevice, Vm } from './vm';

/** What a configuration can refer to. Each is looked up only when one does. */
export interface ProxmoxNode {
  /** The `path=` of each of a mapping's entries for this host. */
  pathsOfMapping(name: string): readonly string[];
  deviceOfRenderNode(name: string): PciAddress | undefined;
}

const FUNCTIONS_OF_A_SLOT = [0, 1, 2, 3, 4, 5, 6, 7];

function linesOf(text: string): string[] {
  return text.replace(/^\ufeff/, '').split(/\r\n?|\n/);
}

/** `[KEY=]VALUE,KEY=VALUE,…`, in which a value may be in double quotes. */
export function propertiesOf(text: string, defaultKey: string): Map<string, string> {
  const properties = (text.match(/(?:"(?:[^"\\]|\\.)*"|[^,])+/g) ?? []).map((property): [string, string] => {
    const equals = property.indexOf('=');
    const value = property.slice(equals + 1).trim();
    return [equals === -1 ? defaultKey : property.slice(0, equals).trim(), value.replace(/^"(.*)"$/, '$1')];
  });
  return new Map(properties.filter(([, value]) => value !== ''));
}

/** The `path=` values of each mapping in `pci.cfg`, as far as they are for the host with this short name. */
export function parseMappings(text: string, node: string): Map<string, string[]> {
  const mappings = new Map<string, string[]>();
  let paths: string[] = [];
  for (const line of linesOf(text)) {
    const [, entry] = /^\s*map\s+(.*)/.exec(line) ?? [];
    if (entry === undefined) {
      if (/^[^\s#]\S*\s*$/.test(line)) mappings.set(line.trim(), (paths = []));
      continue;
    }
    const properties = propertiesOf(entry, '');
    if (properties.get('node')?.toLowerCase() === node.toLowerCase()) paths.push(properties.get('path') ?? '');
  }
  return mappings;
}

/** `ADDRESS[;…]` */
function addressesIn(list: string): Pick<NamedDevice, 'id' | 'isWholeSlot'>[] {
  return list.split(';').flatMap((each) => {
    const isWholeSlot = !each.includes('.');
    const texts = isWholeSlot ? FUNCTIONS_OF_A_SLOT.map((func) => `${each.trim()}.${func}`) : [each.trim()];
    return texts.flatMap((text) => parsePciAddress(text) ?? []).map((id) => ({ id, isWholeSlot }));
  });
}

function hostpciDevices(key: string, value: string, number: string, node: ProxmoxNode): NamedDevice[] {
  const properties = propertiesOf(value, 'host');
  const mapping = properties.get('mapping');
  const lists = mapping === undefined ? [properties.get('host') ?? ''] : node.pathsOfMapping(mapping);
  const how = { key, mapping, isMadeAtStart: properties.has('mdev'), keepsDriver: properties.get('driver') === 'keep' };
  const devices = lists.flatMap(addressesIn).map((address): NamedDevice => ({ ...address, via: 'hostpci', ...how }));
  const uuid = parseUuid(`${key.slice('hostpci'.length).padStart(8, '0')}-0000-0000-0000-${number.padStart(12, '0')}`);
  return how.isMadeAtStart && uuid ? [...devices, { id: uuid, via: 'proxmox-uuid', ...how }] : devices;
}

function renderDevices(key: string, value: string, node: ProxmoxNode): NamedDevice[] {
  const path = propertiesOf(value, 'path').get('path') ?? '';
  const [, name, address = ''] = /^\/dev\/dri\/(?:(renderD\d+)|by-path\/pci-(.*)-render)$/.exec(path) ?? [];
  const id = name === undefined ? parsePciAddress(address) : node.deviceOfRenderNode(name);
  return id === undefined ? [] : [{ id, via: 'render-node', key }];
}

/** The present settings, and then those that apply from the next start. Other sections are snapshots and the like. */
function settingsOf(text: string, pendingSection: RegExp): (readonly [key: string, value: string])[] {
  let counts = true;
  return linesOf(text).flatMap((untrimmed) => {
    const line = untrimmed.trim();
    if (line.startsWith('[')) counts = pendingSection.test(line);
    const colon = line.indexOf(':');
    const value = line.slice(colon + 1).trim();
    return counts && colon > 0 ? [[line.slice(0, colon).trimEnd(), value.replace(/^"([^"]*)"$/, '$1')] as const] : [];
  });
}

function guestOf(
  settings: readonly (readonly [string, string])[],
  nameKey: string,
  number: string,
): Omit<Vm, 'manager' | 'devices'> {
  const valueOf = (wanted: string): string => settings.find(([key]) => key === wanted)?.[1] ?? '';
  const startsAtBoot = /^(1|on|yes|true)$/i.test(valueOf('onboot'));
  return { name: valueOf(nameKey) || number, number, startsAtBoot, numaNodes: [], faults: [] };
}

/** `number` is the VMID, which also names a VM that has no name. */
export function parseProxmoxVm(text: string, number: string, node: ProxmoxNode): Vm {
  const settings = settingsOf(text, /^\[PENDING]/i);
  const devices = settings.flatMap(([key, value]): NamedDevice[] => {
    if (key === 'args') return devicesInArguments(value).map((id) => ({ id, via: 'argument', key }));
    return /^hostpci\d+$/.test(key) ? hostpciDevices(key, value, number, node) : [];
  });
  return { ...guestOf(settings, 'name', number), manager: 'proxmox', devices };
}

export function parseProxmoxContainer(text: string, number: string, node: ProxmoxNode): Vm {
  const settings = settingsOf(text, /^\[(pve:)?PENDING]/i);
  const devices = settings.flatMap(([key, value]) => (/^dev\d+$/.test(key) ? renderDevices(key, value, node) : []));
  return { ...guestOf(settings, 'hostname', number), manager: 'proxmox-container', devices };
}
