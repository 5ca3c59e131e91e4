/** A stable word for programs, so that they need not read a failure's prose. */
export type FailureKind =
  'no-room' | 'unknown-type' | 'unknown-device' | 'in-use' | 'stopped' | 'vetoed' | 'driver' | 'lock' | 'other';

/** An operation failed for a reason that the user can act on. Exit status 1. */
export class Failure extends Error {
  constructor(
    readonly reason: string,
    readonly advice?: string,
    readonly kind: FailureKind = 'other',
  ) {
    super(advice === undefined ? reason : `${reason}\n${advice}`);
  }
}

/** The command line is malformed. Exit status 2. */
export class UsageError extends Error {}

/** A signal asked us to stop. Loops that carry on past other failures must not carry on past this one. */
export class Interrupted extends Failure {}

/** A failure after which the host is not as it was before. */
export class PartlyDone extends Failure {}

/** A script said no before anything was changed. It may agree once something else has. */
export class Vetoed extends Failure {
  override readonly kind = 'vetoed';
}

/** A failure that trying again will not mend. */
export class PermanentFailure extends Failure {}

/** A change that the driver has put off until a reboot. Whatever is undone, the host may not be as it was. */
export class Postponed extends PermanentFailure {}

/** A failure whose cause has been logged already. */
export class Reported extends Failure {}

const NEEDS_ROOT = 'Run this command as root.';
const NEEDS_SPACE = 'Free some space on that file system, then try again.';

const ADVICE_BY_CODE: Readonly<Record<string, string>> = {
  EACCES: NEEDS_ROOT,
  EPERM: NEEDS_ROOT,
  ENOSPC: NEEDS_SPACE,
  EDQUOT: NEEDS_SPACE,
  EROFS: 'Mount that file system read-write, then try again.',
  ENOENT: 'Check the path.',
  EIO: 'See `dmesg` for errors from the device.',
};

/** Linux's EUSERS, which mdev drivers return when they are full. Node has no name for it. */
const EUSERS = -87;

export function errorCode(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  const { code, errno } = error as NodeJS.ErrnoException;
  return errno === EUSERS ? 'EUSERS' : code;
}

export function isAccessDenied(error: unknown): boolean {
  return ['EACCES', 'EPERM'].includes(errorCode(error) ?? '');
}

/** Whether a place cannot be written to, whatever is written. */
export function isUnwritable(error: unknown): boolean {
  return isAccessDenied(error) || ['EROFS', 'ENOSPC', 'EDQUOT', 'ENOTDIR'].includes(errorCode(error) ?? '');
}

/** Whether a path leads nowhere. sysfs answers ENODEV for a file whose device is going away. */
export function isMissing(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'ENODEV'].includes(errorCode(error) ?? '');
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The cause of an error in a few words: for a system call, without Node's code, call name and path. */
export function causeOf(error: unknown): string {
  if (error instanceof Failure) return error.reason;
  const message = messageOf(error);
  return /^E[A-Z0-9]+: ([^,]+)/.exec(message)?.[1] ?? message;
}

export function kindOf(error: unknown): FailureKind {
  return error instanceof Failure ? error.kind : 'other';
}

/** Says what was being done when `error` happened, and keeps or adds the advice that fits it. */
export function failureWhile(context: string, error: unknown, fallbackAdvice?: string): Failure {
  const advice = error instanceof Failure ? error.advice : ADVICE_BY_CODE[errorCode(error) ?? ''];
  const Kind =
    [Interrupted, PartlyDone, Postponed, PermanentFailure, Vetoed].find((kind) => error instanceof kind) ?? Failure;
  return new Kind(`${context}: ${causeOf(error)}`, advice ?? fallbackAdvice, kindOf(error));
}

/** Takes back the first half of a step whose second half has failed with `cause`. */
export async function takeBack(cause: unknown, undo: () => Promise<void>): Promise<void> {
  try {
    await undo();
  } catch (error) {
    const { reason, advice } = failureWhile(`${causeOf(cause)}; it is left half configured`, error);
    throw new PartlyDone(reason, advice, kindOf(cause));
  }
}
