import { findScripts, type Script, type ScriptKind } from './discovery';
import type { Call } from './protocol';
import type { Outcome, ScriptRunner } from './runner';

/** A host's callouts and notifiers. A recording of their answers can stand in for them. */
export interface Scripts {
  /** Every file in the script directories, in the order in which they are tried. */
  find(kind: ScriptKind): Script[];
  /** It is ended after `seconds`, or at the limit for scripts. */
  run(script: Script, call: Call, seconds?: number): Promise<Outcome>;
  /** For a process that outlives its command. */
  close(): void;
}

export function installedScripts(root: string, runner: ScriptRunner): Scripts {
  return {
    find: (kind) => findScripts(root, kind),
    run: (script, call, seconds) => runner.run(script, call, seconds),
    close: () => runner.close(),
  };
}
