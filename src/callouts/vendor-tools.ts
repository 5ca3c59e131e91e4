/** The programs that come with a GPU's driver. */
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { isAnyProcessNamed } from '../system/processes';
import type { Outcome, ScriptRunner } from './runner';

export interface VendorTools {
  /** `path` is where the vendor installs it, relative to the root. */
  run(path: string, args: readonly string[]): Promise<Outcome>;
  isDaemonRunning(name: string): boolean;
}

export class InstalledTools implements VendorTools {
  constructor(
    private readonly root: string,
    private readonly runner: ScriptRunner,
  ) {}

  /** A tool of usr/bin that is not there is looked for on the PATH. */
  run(path: string, args: readonly string[]): Promise<Outcome> {
    const usual = join(this.root, path);
    const found = dirname(path) === 'usr/bin' && !existsSync(usual) ? basename(path) : usual;
    return this.runner.runProgram({ path: found, args, input: '' });
  }

  isDaemonRunning(name: string): boolean {
    return isAnyProcessNamed(name);
  }
}
