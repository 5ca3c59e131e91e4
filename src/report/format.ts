/** What a report holds. It is a stored format: docs/reports.md describes it, and every later release must read it. */
import type { Obstacle, ScriptKind } from '../callouts/discovery';
import type { Outcome } from '../callouts/runner';

export const REPORT_FORMAT = 1;

const MIB = 1024 * 1024;
export const REPORT_BYTES = 32 * MIB;
/** Files, links and directories together. A real GPU with 32 VFs has about 2,000. */
export const MOST_REPORTED_FILES = 1_000_000;
/** For each list: tools' answers, scripts' answers, processes, and the files that one process has open. */
export const MOST_REPORTED_ITEMS = 100_000;

/** A directory has `entries`, a link has `link`, and anything else is a file. */
export interface DetailedEntry {
  entries?: Record<string, Entry>;
  /** An absolute target starts at the report's own root. */
  link?: string;
  text?: string;
  /** For a file that is not UTF-8. */
  base64?: string;
  /** Stands for the directory at this index of `shared`. */
  shared?: number;
  /** Why it could not be read or listed, and the errno's name where there was one. */
  failure?: { readonly code?: string | undefined; readonly cause: string };
  inode?: number;
  mode?: number;
  /** For a file whose content is left out. */
  size?: number;
  modified_ms?: number;
  /** It is a copy of the hook for libvirt that the reporting release ships. */
  is_current_hook?: boolean;
}

/** A string is a file's text. Null is something that was there, and was not read. */
export type Entry = string | null | DetailedEntry;

export interface RecordedCall {
  /** A tool's name, or a script's path. */
  readonly program: string;
  readonly args: readonly string[];
  readonly outcome: Outcome;
}

export interface RecordedScript {
  readonly kind: ScriptKind;
  readonly path: string;
  readonly belongs_in?: string | undefined;
  readonly obstacle?: Obstacle | undefined;
}

export interface RecordedProcess {
  readonly pid: number;
  readonly name: string;
  /** Only those that name its VM. */
  readonly args: readonly string[];
  readonly open: readonly string[];
}

/** The host's own answers, from which a replica is made. Every path starts at the host's root. */
export interface Recording {
  readonly format: number;
  readonly machine: {
    readonly name: string;
    readonly kernel: string;
    readonly is_root: boolean;
    readonly clock_ms: number;
    readonly uptime_seconds: number | null;
  };
  /** Whether each was running. */
  readonly daemons: Readonly<Record<string, boolean>>;
  /** The arguments of each run of sriov-manage that was going on. */
  readonly sriov_manage_runs: readonly (readonly string[])[];
  readonly holders: readonly RecordedProcess[];
  readonly tool_calls: readonly RecordedCall[];
  readonly scripts: readonly RecordedScript[];
  readonly script_calls: readonly RecordedCall[];
  /** Directories that occur many times over, as the types of a GPU's VFs do. */
  readonly shared: readonly DetailedEntry[];
  readonly files: DetailedEntry;
}

/** Each directory and each call starts a line. Indentation would double the size. */
export function formatReport(report: object): string {
  const members = Object.entries(report).map(([key, value]) => {
    const json = Array.isArray(value)
      ? `[${value.map((item) => `\n${JSON.stringify(item)}`).join(',')}]`
      : JSON.stringify(value).replaceAll('{"entries":{', '{"entries":{\n');
    return `${JSON.stringify(key)}: ${json}`;
  });
  return `{\n${members.join(',\n')}\n}\n`;
}
