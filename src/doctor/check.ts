import type { DeviceId } from '../common/device';
import { shellWord } from '../common/text';
import type { Survey } from './survey';

export interface Finding {
  /** The device, parent or file. */
  readonly subject: string;
  readonly cause: string;
  /** A command line. Words in capitals are the administrator's to fill in. */
  readonly fix: string;
}

export interface Check {
  /** Part of the JSON output, so it never changes. */
  readonly id: string;
  readonly severity: 'error' | 'warning';
  readonly find: (survey: Survey) => Finding[];
}

/** A command line aimed at one definition. */
export function commandFor(command: string, { uuid, parent }: DeviceId, ...words: string[]): string {
  return ['mdevctl', command, '-u', uuid, '-p', parent, ...words].map(shellWord).join(' ');
}

export type Report = Finding & { readonly severity: Check['severity']; readonly check: string };

export function runChecks(checks: readonly Check[], survey: Survey): Report[] {
  return checks.flatMap(({ id, severity, find }) =>
    find(survey).map((finding) => ({ severity, check: id, ...finding })),
  );
}
