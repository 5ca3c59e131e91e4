/** Checks of a GPU's settings. Whether the stored ones are in effect is part of its being as stored. */
import { byHand } from '../common/fix';
import { entriesOf, SETTINGS, spellSize } from '../common/settings';
import { counted } from '../common/text';
import type { Gpu } from '../gpu/model';
import { storedTuning } from '../gpu/plan/layout';
import { ifKnown, isUnknown } from '../gpu/unknown';
import type { Check, Finding } from './check';

/** Sizes that are named leave the host no reserve, so the advice does. */
const RESERVE_MIB = 256;

function roundSize(mib: number): number {
  const step = mib >= 4096 ? 1024 : 128;
  return Math.floor(mib / step) * step;
}

/** The driver gives every function the same, so sizes that differ are someone's choice. */
function unusedMemory(gpu: Gpu): Finding[] {
  const { address, settings, vfs } = gpu;
  const [sizes, capacity] = [ifKnown(settings.has.memory?.value), ifKnown(settings.has.memory?.capacity)];
  if (!settings.memory || typeof sizes !== 'object' || capacity === undefined || storedTuning(gpu).memory) return [];
  const { totalMib, freeMib } = settings.memory;
  const [size, ...others] = new Set(sizes);
  if (size === undefined || others.length > 0 || freeMib * 3 <= totalMib) return [];
  const { length } = vfs.enabled;
  const better = spellSize(roundSize((capacity - RESERVE_MIB) / length));
  return [
    {
      subject: address,
      cause: `the driver has given its ${counted(length, 'function')} ${spellSize(size)} each, which leaves ${Math.round((100 * freeMib) / totalMib)}% of the card's memory unused`,
      fix: `mdevctl gpu set -p ${address} --functions ${length} --memory ${better} --restart`,
    },
  ];
}

/** Where the mode cannot be told either, that has its own finding. */
function uncheckedSettings(gpu: Gpu): Finding[] {
  const stored = isUnknown(gpu.mode) ? [] : entriesOf(storedTuning(gpu));
  return stored
    .flatMap(([key]) => {
      const value = gpu.settings.has[key]?.value;
      if (!isUnknown(value)) return [];
      return {
        subject: gpu.address,
        cause: `could not check its ${SETTINGS[key].noun}: ${value.unknown}`,
        fix: byHand('dmesg | tail', 'see why the driver does not tell'),
      };
    })
    .slice(0, 1);
}

export const SETTING_CHECKS: readonly Check[] = [
  { id: 'gpu-memory-unused', severity: 'warning', find: ({ gpus }) => gpus.flatMap(unusedMemory) },
  { id: 'gpu-settings-unchecked', severity: 'warning', find: ({ gpus }) => gpus.flatMap(uncheckedSettings) },
];
