import { parsePciAddress, parseVfioId, type VfioId } from '../common/names';

/** In QEMU's own syntax, or in JSON. */
const PROPERTY = /(?:^|[\s,'"{])(sysfsdev|host)(?:=['"]?|"\s*:\s*")([^\s,'"]+)/g;

/** QEMU takes an address without leading zeros too. */
function hostAddress(text: string): VfioId | undefined {
  const [func, slot = '', bus = '', domain = '0'] = text.split(/[:.]/).reverse();
  if (!/^(\w+:){1,2}\w+\.\w$/.test(text)) return undefined;
  return parsePciAddress(`${domain.padStart(4, '0')}:${bus.padStart(2, '0')}:${slot.padStart(2, '0')}.${func}`);
}

/** The devices that raw arguments of QEMU's name. */
export function devicesInArguments(text: string): VfioId[] {
  return [...text.matchAll(PROPERTY)].flatMap(
    ([, property, value = '']) =>
      (property === 'host' ? hostAddress(value) : parseVfioId(value.split('/').findLast(Boolean) ?? '')) ?? [],
  );
}
