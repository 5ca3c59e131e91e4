/** The options of `gpu set` that come from the table of settings. */
import { UsageError } from '../common/errors';
import {
  listMismatch,
  SETTING_KEYS,
  SETTINGS,
  settingsFrom,
  type SettingKey,
  type SettingValue,
  type SettingValues,
} from '../common/settings';
import { quote } from '../common/text';
import type { OptionSpec } from './command';

function optionOf(key: SettingKey): OptionSpec {
  const setting = SETTINGS[key];
  const { option, placeholder, help, expected, choices, isPerFunction } = setting;
  const parse = (text: string): SettingValue => {
    const value = setting.parse(text);
    if (value === undefined) throw new UsageError(`--${option} must be ${expected}, not ${quote(text)}`);
    return value;
  };
  return { help, value: { placeholder, parse, ...(choices && { choices }), ...(isPerFunction && { isList: true }) } };
}

/** Their names stay out of the type, where they would hide those of a command's other options. */
export const settingOptions: object = Object.fromEntries(
  SETTING_KEYS.map((key) => [SETTINGS[key].option, optionOf(key)]),
);

export const SETTINGS_SYNOPSIS = Object.values(SETTINGS)
  .map(
    ({ option, placeholder, isPerFunction }) =>
      `[--${option} ${placeholder}${isPerFunction ? `[,${placeholder}...]` : ''}]`,
  )
  .join(' ');

/** `given` are the options of a command that has `settingOptions`. */
export function givenSettings(given: { readonly functions: number | undefined }): SettingValues {
  const byOption = given as Readonly<Record<string, SettingValue | undefined>>;
  const settings = settingsFrom((key) => byOption[SETTINGS[key].option]);
  const mismatch = listMismatch(
    settings,
    given.functions,
    (key) => `--${key === 'functions' ? key : SETTINGS[key].option}`,
  );
  if (mismatch !== undefined) throw new UsageError(mismatch);
  return settings;
}
