/** Which settings a GPU cannot have, and which ones a request leaves it with. */
import { Failure } from '../../common/errors';
import {
  entriesOf,
  listedFunctions,
  SETTINGS,
  settingsFrom,
  type SettingKey,
  type SettingValue,
  type SettingValues,
} from '../../common/settings';
import type { Gpu } from '../model';
import type { Exclusion, SettingFact } from '../settings';
import { isUnknown } from '../unknown';
import { type Layout, storedTuning } from './layout';
import { MODE_NAMES } from './modes';
import { conflict, type Problem } from './problems';

function named(key: SettingKey, value: SettingValue | undefined): string {
  return value === undefined ? `a ${SETTINGS[key].noun}` : `the ${SETTINGS[key].noun} ${SETTINGS[key].spell(value)}`;
}

/** No option takes a stored setting away. */
function howToDrop(gpu: Gpu, key: SettingKey): string {
  return storedTuning(gpu)[key] === undefined
    ? ''
    : ` It is stored, and \`mdevctl gpu clear -p ${gpu.address}\` gives it back to the driver.`;
}

/** Undefined if the GPU has the setting, and this value of it. */
export function lackOf(gpu: Gpu, key: SettingKey, value: SettingValue): Problem | undefined {
  const setting = SETTINGS[key];
  const fact = gpu.settings.has[key];
  if (!fact) {
    const driver = gpu.kernelDriver === null ? 'no driver' : `this kernel's ${gpu.kernelDriver}`;
    return conflict(
      `${gpu.address}, on ${driver}, has no setting for the ${setting.noun}`,
      `--${setting.option} needs ${setting.needs}.${howToDrop(gpu, key)}`,
    );
  }
  if (!fact.choices || fact.choices.includes(value)) return undefined;
  const own = fact.choices.map((choice) => setting.spell(choice)).join(' and ');
  return conflict(
    `${gpu.address} does not have ${named(key, value)}`,
    `It has ${own}. The others need ${setting.allChoicesNeed}.`,
  );
}

function applies({ key, value }: Exclusion, settings: SettingValues): boolean {
  return settings[key] !== undefined && (value ?? settings[key]) === settings[key];
}

/** A setting that the layout leaves to the driver counts with the value that it has now. */
export function exclusionsOf(gpu: Gpu, { mode, settings = {} }: Layout, key: SettingKey): Problem[] {
  const holds = ({ beside }: Exclusion): boolean =>
    typeof beside === 'string'
      ? (mode ?? gpu.mode) === beside
      : (settings[beside[0]] ?? gpu.settings.has[beside[0]]?.value) === beside[1];
  return gpu.settings.exclusions
    .filter((each) => each.key === key && applies(each, settings) && holds(each))
    .map(({ value, beside, advice }) => {
      const where = typeof beside === 'string' ? `in ${MODE_NAMES[beside]}` : `beside ${named(...beside)}`;
      return conflict(
        `${gpu.address} cannot have ${named(key, value)} ${where}`,
        advice + (value === undefined ? howToDrop(gpu, key) : ''),
      );
    });
}

export function rangeProblems(
  { address }: Gpu,
  key: SettingKey,
  value: SettingValue,
  { range }: SettingFact,
): Problem[] {
  const setting = SETTINGS[key];
  if (range === undefined || typeof value !== 'number') return [];
  if (isUnknown(range)) {
    return [
      {
        severity: 'unchecked',
        cause: 'passing',
        reason: `on ${address}, could not check the limits of the ${setting.noun}: ${range.unknown}`,
      },
    ];
  }
  if (value >= range.least && value <= range.most) return [];
  return [
    conflict(
      `${address} cannot have ${named(key, value)}`,
      `Its driver takes from ${setting.spell(range.least)} to ${setting.spell(range.most)}.`,
    ),
  ];
}

/**
 * What is not named stays, unless it has no meaning beside a value that is named. A stored list with one size for each
 * function serves another number of functions only if its sizes are all alike.
 */
export function settingsFor(gpu: Gpu, given: SettingValues, functions: number): SettingValues {
  const isDisplaced = (key: SettingKey): boolean =>
    gpu.settings.exclusions.some(
      (each) =>
        each.key === key &&
        typeof each.beside !== 'string' &&
        entriesOf(given).some(([other, value]) => other === each.beside[0] && value === each.beside[1]),
    );
  const settings = settingsFrom((key) => given[key] ?? (isDisplaced(key) ? undefined : storedTuning(gpu)[key]));
  const listed = listedFunctions(settings);
  if (!listed || listed.count === functions) return settings;
  const { key, sizes } = listed;
  if (new Set(sizes).size === 1) return { ...settings, [key]: sizes.slice(0, 1) };
  throw new Failure(
    `${gpu.address} is stored with ${named(key, sizes)}, which is for ${listed.count} functions and not ${functions}`,
    `Give --${SETTINGS[key].option} too.`,
  );
}
