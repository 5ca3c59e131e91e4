/** The devices that a Proxmox VM names. */
import { parsePciAddress, parseVfioId } from '../common/names';
import type { NamedDevice, Vm } from './vm';

/** `[host=]ADDRESS[;…][,…]`. An address without a function stands for the whole device. */
function hostDevices(value: string): NamedDevice[] {
  const settings = value.split(',').map((setting) => setting.trim());
  const host = settings.find((setting) => setting.startsWith('host=') || !setting.includes('=')) ?? '';
  const isMadeAtStart = settings.some((setting) => setting.startsWith('mdev='));
  return host
    .replace(/^host=/, '')
    .split(';')
    .flatMap((text) => parsePciAddress(text.includes('.') ? text.trim() : `${text.trim()}.0`) ?? [])
    .map((id) => ({ id, isMadeAtStart }));
}

function argumentDevices(value: string): NamedDevice[] {
  return [...value.matchAll(/sysfsdev=([^\s,'"]+)/g)]
    .flatMap(([, path = '']) => parseVfioId(path.split('/').findLast(Boolean) ?? '') ?? [])
    .map((id) => ({ id }));
}

/** `number` names a VM that has no name. */
export function parseProxmoxVm(text: string, number: string): Vm {
  const devices: NamedDevice[] = [];
  let name = number;
  for (const line of text.split('\n').map((each) => each.trim())) {
    // Snapshots follow.
    if (line.startsWith('[')) break;
    const colon = line.indexOf(':');
    const [key, value] = [line.slice(0, Math.max(colon, 0)), line.slice(colon + 1).trim()];
    if (key === 'name' && value !== '') name = value;
    else if (key === 'args') devices.push(...argumentDevices(value));
    else if (/^hostpci\d+$/.test(key)) devices.push(...hostDevices(value));
  }
  return { name, devices };
}
