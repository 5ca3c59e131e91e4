import { resolve } from 'node:path';
import { Failure } from '../common/errors';
import {
  DEFAULT_CLAIM_GRACE_SECONDS,
  DEFAULT_LOCK_SECONDS,
  DEFAULT_SCRIPT_SECONDS,
  DEFAULT_SRIOV_SECONDS,
} from '../common/limits';
import { LOG_LEVELS, type LogLevel } from '../common/log';
import { parseSeconds, quote } from '../common/text';

export interface Settings {
  readonly root: string;
  readonly scriptSeconds: number;
  readonly lockSeconds: number;
  readonly sriovSeconds: number;
  readonly graceSeconds: number;
}

/** Upstream's logger knows two more levels than we do. */
const LEVEL_ALIASES = new Map([
  ['off', 'error'],
  ['trace', 'debug'],
]);

/** Undefined for a value that names no level. */
export function logLevelOf(env: NodeJS.ProcessEnv): LogLevel | undefined {
  const given = env.MDEVCTL_LOG?.toLowerCase() || 'warn';
  return LOG_LEVELS.find((level) => level === (LEVEL_ALIASES.get(given) ?? given));
}

function seconds(env: NodeJS.ProcessEnv, name: string, fallback: number): number {
  const text = env[name];
  if (!text) return fallback;
  const parsed = parseSeconds(text);
  if (parsed !== undefined) return parsed;
  throw new Failure(
    `${name} must be a number of seconds, not ${quote(text)}`,
    `Unset it for the default, ${fallback}.`,
  );
}

export function settingsOf(env: NodeJS.ProcessEnv): Settings {
  return {
    root: resolve(env.MDEVCTL_ENV_ROOT || '/'),
    scriptSeconds: seconds(env, 'MDEVCTL_CALLOUT_TIMEOUT', DEFAULT_SCRIPT_SECONDS),
    lockSeconds: seconds(env, 'MDEVCTL_LOCK_TIMEOUT', DEFAULT_LOCK_SECONDS),
    sriovSeconds: seconds(env, 'MDEVCTL_SRIOV_TIMEOUT', DEFAULT_SRIOV_SECONDS),
    graceSeconds: seconds(env, 'MDEVCTL_CLAIM_GRACE', DEFAULT_CLAIM_GRACE_SECONDS),
  };
}
