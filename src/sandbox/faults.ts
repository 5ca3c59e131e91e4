/** The ways in which a simulated driver fails. */
import { existsSync, writeFileSync } from 'node:fs';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';

const ERRORS = {
  EBUSY: 'resource busy or locked',
  EEXIST: 'file already exists',
  EINVAL: 'invalid argument',
  EIO: 'i/o error',
  ENOENT: 'no such file or directory',
  ENOSPC: 'no space left on device',
  ENXIO: 'no such device or address',
  EPERM: 'operation not permitted',
};

export function kernelError(code: keyof typeof ERRORS): Error {
  return Object.assign(new Error(`${code}: ${ERRORS[code]}`), { code });
}

type Fault = 'fail_lock' | 'fail_silent' | 'fail_set' | 'fail_set_after' | 'fail_clear';

/** A file under faults/ holds how many more times its fault strikes. */
export function strikes({ root }: SysfsPaths, fault: Fault): boolean {
  const path = `${root}/faults/${fault}`;
  const left = existsSync(path) ? Number(readValue(path)) : 0;
  if (left > 0) writeFileSync(path, `${left - 1}\n`);
  return left > 0;
}

export function maybeFailCreation(paths: SysfsPaths): void {
  if (!strikes(paths, 'fail_set_after') && strikes(paths, 'fail_set')) throw kernelError('EIO');
}
