/**
 * The settings of a GPU. Each row of the table gives an option of `gpu set`, a key in a host's file and its schema, a key
 * in the GPU's file, and a part of `export` and `gpu list`. A driver says which of them it has, and performs them.
 */
import type { JsonObject } from './json';
import { MOST_FUNCTIONS } from './limits';

export interface Setting<Value> {
  readonly option: string;
  readonly placeholder: string;
  /** How messages name it. */
  readonly noun: string;
  readonly help: string;
  /** Ends the sentence "it needs", for a card that lacks it. */
  readonly needs: string;
  /** Ends the sentence "it must be". */
  readonly expected: string;
  /** All the values, where they are few. */
  readonly choices?: readonly string[];
  /** Ends the sentence "the others need", for a card that has only some of those. */
  readonly allChoicesNeed?: string;
  /** It has a value for each function, or one for them all. */
  readonly isPerFunction?: true;
  /** Its key in `gpu list --dumpjson`, where the row's own key means something else. */
  readonly listedAs?: string;
  /** Its plain form in JSON Schema. */
  readonly schema: JsonObject;
  /** Gives undefined for text that will not do. */
  parse(text: string): Value | undefined;
  /** As people read it. `parse` takes it back. */
  spell(value: Value): string;
  toJson(value: Value): unknown;
}

type Wording = Pick<Setting<unknown>, 'option' | 'noun' | 'help' | 'needs' | 'allChoicesNeed' | 'listedAs'>;

function oneOf<const Choice extends string>(
  placeholder: string,
  choices: readonly Choice[],
  wording: Wording,
): Setting<Choice> {
  return {
    ...wording,
    placeholder,
    choices,
    expected: `${choices.slice(0, -1).join(', ')} or ${choices.at(-1)}`,
    schema: { enum: choices },
    parse: (text) => choices.find((choice) => choice === text.trim().toLowerCase()),
    spell: (choice) => choice,
    toJson: (choice) => choice,
  };
}

/** An hour, which in microseconds still fits a driver's 32 bits. */
const MOST_MILLISECONDS = 3_600_000;

function milliseconds(wording: Wording): Setting<number> {
  return {
    ...wording,
    placeholder: 'MS',
    expected: `a whole number of milliseconds up to ${MOST_MILLISECONDS}`,
    schema: { type: 'integer', minimum: 0, maximum: MOST_MILLISECONDS },
    parse(text) {
      const number = Number(/^(\d+)\s*(?:ms)?$/i.exec(text.trim())?.[1]);
      return number <= MOST_MILLISECONDS ? number : undefined;
    },
    spell: (number) => `${number} ms`,
    toJson: (number) => number,
  };
}

/** In MiB. Every unit is binary, as GPUs' memory is sold. */
function parseSize(text: string): number | undefined {
  const [, number, unit = ''] = /^(\d{1,6}(?:\.\d{1,4})?)\s*([MG])(?:i?B)?$/i.exec(text.trim()) ?? [];
  const mib = Number(number) * (unit.toUpperCase() === 'G' ? 1024 : 1);
  return Number.isInteger(mib) && mib > 0 ? mib : undefined;
}

export function spellSize(mib: number): string {
  return mib % 1024 === 0 ? `${mib / 1024}G` : `${mib}M`;
}

function sizes(wording: Wording): Setting<readonly number[]> {
  const size = { type: 'string', pattern: '^[1-9][0-9]{0,5}[MG](i?B)?$' };
  return {
    ...wording,
    placeholder: 'SIZE',
    isPerFunction: true,
    expected: 'a size such as 4G or 512M, or a list of one for each function',
    schema: { anyOf: [size, { type: 'array', minItems: 1, maxItems: MOST_FUNCTIONS, items: size }] },
    parse(text) {
      const list = text.split(',', MOST_FUNCTIONS + 1).map(parseSize);
      return list.length <= MOST_FUNCTIONS && list.every((mib) => mib !== undefined) ? list : undefined;
    },
    spell: (list) => list.map(spellSize).join(),
    toJson: (list) => (list.length === 1 ? list.map(spellSize).join() : list.map(spellSize)),
  };
}

const XE = 'an Intel GPU on the xe driver of Linux 6.19 or later';

/** By the key that files have. */
const TABLE = {
  scheduler: oneOf('POLICY', ['best-effort', 'equal-share', 'fixed-share'], {
    option: 'scheduler',
    noun: 'scheduler',
    help: 'How vGPUs share the time of the GPU: best-effort, equal-share or fixed-share',
    needs: `an NVIDIA GPU, or ${XE}`,
    allChoicesNeed: 'an NVIDIA GPU',
  }),
  time_slice_ms: milliseconds({
    option: 'time-slice',
    noun: 'time slice',
    help: 'How many milliseconds each vGPU runs at a time',
    needs: `an NVIDIA GPU, or ${XE}`,
  }),
  preempt_timeout_ms: milliseconds({
    option: 'preempt-timeout',
    noun: 'preemption timeout',
    help: 'How many milliseconds a function may take to give way, on xe',
    needs: XE,
  }),
  memory: sizes({
    option: 'memory',
    noun: 'memory',
    help: 'The memory of every function, or a list with that of each, on xe',
    needs: 'a discrete Intel GPU, such as an Arc Pro, on the xe driver of Linux 7.1 or later',
    listedAs: 'function_memory',
  }),
};

export type SettingKey = keyof typeof TABLE;
export type SettingValue<Key extends SettingKey = SettingKey> = NonNullable<ReturnType<(typeof TABLE)[Key]['parse']>>;

/** A setting that is left out is left to the driver. */
export type SettingValues = { readonly [Key in SettingKey]?: SettingValue<Key> | undefined };

export const SETTINGS: Readonly<Record<SettingKey, Setting<SettingValue>>> = TABLE;
export const SETTING_KEYS = Object.keys(TABLE) as readonly SettingKey[];

/** Has no key for a setting that `valueOf` leaves undefined, so that one such object can be spread over another. */
export function settingsFrom(valueOf: (key: SettingKey) => SettingValue | undefined): SettingValues {
  return Object.fromEntries(
    SETTING_KEYS.map((key) => [key, valueOf(key)] as const).filter(([, value]) => value !== undefined),
  );
}

/** Those that have a value, in the table's order. */
export function entriesOf(values: SettingValues): [SettingKey, SettingValue][] {
  return SETTING_KEYS.flatMap((key): [SettingKey, SettingValue][] =>
    values[key] === undefined ? [] : [[key, values[key]]],
  );
}

export function hasSettings(values: SettingValues | undefined): boolean {
  return values !== undefined && entriesOf(values).length > 0;
}

export function settingsToJson(values: SettingValues): JsonObject {
  return Object.fromEntries(entriesOf(values).map(([key, value]) => [key, SETTINGS[key].toJson(value)]));
}

/** Such as "scheduler equal-share, time slice 5 ms". */
export function describeSettings(values: SettingValues): string {
  return entriesOf(values)
    .map(([key, value]) => `${SETTINGS[key].noun} ${SETTINGS[key].spell(value)}`)
    .join(', ');
}

/** The number of functions that a list with a value for each of them gives, and the setting that has that list. */
export function listedFunctions(
  values: SettingValues,
): { key: SettingKey; sizes: readonly number[]; count: number } | undefined {
  const [key, list] = entriesOf(values).find(([, value]) => typeof value === 'object' && value.length > 1) ?? [];
  return key && typeof list === 'object' ? { key, sizes: list, count: list.length } : undefined;
}

/** What is wrong with these settings for this number of functions, if anything. `nameOf` spells a key as its reader knows it. */
export function listMismatch(
  values: SettingValues,
  functions: number | undefined,
  nameOf: (key: SettingKey | 'functions') => string,
): string | undefined {
  const listed = listedFunctions(values);
  if (!listed || functions === undefined || listed.count === functions) return undefined;
  return `${nameOf(listed.key)} lists ${listed.count} functions, and ${nameOf('functions')} is ${functions}`;
}
