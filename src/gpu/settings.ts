/** What a driver declares of a GPU's settings, as plain JSON. The planner goes by this, and knows no setting by name. */
import type { SettingKey, SettingValue, SettingValues } from '../common/settings';
import type { OrUnknown } from './unknown';

/** A setting that a GPU has. */
export interface SettingFact {
  /** Null where there is no one value: its VFs are off or differ, or the driver adapts it. */
  readonly value: OrUnknown<SettingValue> | null;
  /** It can be changed at any time, only while the GPU runs no vGPU, or only while its VFs are off. */
  readonly changes: 'any-time' | 'without-vgpus' | 'without-vfs';
  /** Whether we have taken it from the driver since that bound the GPU, so that `gpu clear` has it to give back. */
  readonly isOurs: boolean;
  /** Given where the driver has only some of the table's values. */
  readonly choices?: readonly SettingValue[];
  readonly range?: OrUnknown<{ readonly least: number; readonly most: number }>;
  /** For a size of each VF: the driver rounds each up to a multiple of `step`, and all together can have `capacity`. */
  readonly step?: number;
  readonly capacity?: OrUnknown<number> | undefined;
}

/** A setting that cannot be had in some mode, or beside the value of another. Without a `value`, any is meant. */
export interface Exclusion {
  readonly key: SettingKey;
  readonly value?: SettingValue;
  readonly beside: 'mixed' | 'mig' | readonly [SettingKey, SettingValue];
  readonly advice: string;
}

export interface SettingFacts {
  readonly has: { readonly [Key in SettingKey]?: SettingFact | undefined };
  readonly exclusions: readonly Exclusion[];
  /** The memory of a card that has no types to tell it, where it can be read. */
  readonly memory: { readonly totalMib: number; readonly freeMib: number } | null;
}

export const NO_SETTINGS: SettingFacts = { has: {}, exclusions: [], memory: null };

/** What a change of settings asks of a driver. */
export interface Tuning {
  /** All that are wanted, also those that stay as they are, since a driver may set them in one call. */
  readonly values: SettingValues;
  /** These get the values again that the driver had for them. */
  readonly givenBack: readonly SettingKey[];
}

/** The size of each of so many VFs, as the driver will have it. */
export function sizesOf(value: readonly number[], count: number, step = 1): number[] {
  return Array.from(
    { length: count },
    (_, index) => Math.ceil((value[value.length > 1 ? index : 0] ?? 0) / step) * step,
  );
}
