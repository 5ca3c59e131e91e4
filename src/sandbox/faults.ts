/** The ways in which a simulated driver fails. */
import { existsSync, writeFileSync } from 'node:fs';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';

const ERRORS = {
  E2BIG: 'argument list too long',
  EACCES: 'permission denied',
  EBUSY: 'resource busy or locked',
  EAGAIN: 'resource temporarily unavailable',
  EEXIST: 'file already exists',
  EINVAL: 'invalid argument',
  EIO: 'i/o error',
  ENODEV: 'no such device',
  ENOENT: 'no such file or directory',
  ENOMEM: 'not enough memory',
  ENOSPC: 'no space left on device',
  ENOTSUP: 'operation not supported',
  ENXIO: 'no such device or address',
  EPERM: 'operation not permitted',
};

export function kernelError(code: keyof typeof ERRORS): Error {
  return Object.assign(new Error(`${code}: ${ERRORS[code]}`), { code });
}

type Fault =
  | `fail_${'lock' | 'silent' | 'strand' | 'clear' | 'smi' | 'mixed' | 'scheduler'}`
  | `fail_${'set' | 'instance' | 'quota'}${'' | '_after'}`;

/** These hold for as long as their file does. `renumber` is added to the id of each of NVIDIA's types. */
type Condition = `no_${'reset' | 'types' | 'mmio' | 'admin' | 'quota'}` | 'old_split' | 'renumber' | 'smi';

/** The number in a file under faults/, or 0. */
export function setting({ root }: SysfsPaths, name: Fault | Condition): number {
  const path = `${root}/faults/${name}`;
  return existsSync(path) ? Number(readValue(path)) : 0;
}

/** A fault's file holds how many more times it strikes. */
export function strikes(paths: SysfsPaths, fault: Fault): boolean {
  const left = setting(paths, fault);
  if (left > 0) writeFileSync(`${paths.root}/faults/${fault}`, `${left - 1}\n`);
  return left > 0;
}

export function maybeFailCreation(paths: SysfsPaths, of: 'set' | 'instance' | 'quota' = 'set'): void {
  if (!strikes(paths, `fail_${of}_after`) && strikes(paths, `fail_${of}`)) throw kernelError('EIO');
}

/** The branch of NVIDIA's driver: 535, 550 or 580. */
export function driverBranch(paths: SysfsPaths): number {
  return setting(paths, 'smi') || 580;
}
