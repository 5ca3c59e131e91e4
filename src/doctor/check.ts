import type { DeviceId } from '../common/device';
import { shellWord } from '../common/text';
import type { Survey } from './survey';
import type { Topic } from './topics';

export interface Finding {
  /** The device, parent, file or VM. */
  readonly subject: string;
  readonly cause: string;
  /** A command line that runs as it is, once the findings that this one follows from are mended. See common/fix.ts. */
  readonly fix: string;
  /** The devices and VMs whose `-u` or `--vm` shows it. */
  readonly about?: readonly Topic[];
  /** What it puts out of order. */
  readonly blocks?: readonly Topic[];
  /** It follows from each finding that blocks one of these. */
  readonly needs?: readonly Topic[];
  /** Where `fix` gives up a device, the findings that follow from this one want it back, and get this in its place. */
  readonly fixForConsequences?: string;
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

export type Found = Finding & { readonly severity: Check['severity']; readonly check: string };

export function runChecks(checks: readonly Check[], survey: Survey): Found[] {
  return checks.flatMap(({ id, severity, find }) =>
    find(survey).map((finding) => ({ severity, check: id, ...finding })),
  );
}
