/** What a driver does not show of a GPU's settings. A note counts only until the driver binds the GPU anew, which resets them. */
import { isJsonObject } from '../../common/json';
import type { PciAddress } from '../../common/names';
import type { Host } from '../../host/host';

export type SettingNote = Readonly<Record<string, string | undefined>>;

function nameOf(address: PciAddress): string {
  return `${address}.settings`;
}

export function readSettingNote({ driverNotes, pci }: Host, address: PciAddress): SettingNote {
  const text = driverNotes.read(nameOf(address));
  if (text === undefined) return {};
  try {
    const json: unknown = JSON.parse(text);
    if (!isJsonObject(json) || json.binding !== pci.bindingId(address)) return {};
    return Object.fromEntries(
      Object.entries(json).flatMap(([key, value]) =>
        key !== 'binding' && typeof value === 'string' ? [[key, value]] : [],
      ),
    );
  } catch {
    return {};
  }
}

export function writeSettingNote({ driverNotes, pci }: Host, address: PciAddress, note: SettingNote): void {
  if (Object.values(note).every((value) => value === undefined)) return driverNotes.remove(nameOf(address));
  driverNotes.write(nameOf(address), JSON.stringify({ ...note, binding: pci.bindingId(address) }));
}
