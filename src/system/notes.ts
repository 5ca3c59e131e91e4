import { renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { isMissing, isUnwritable } from '../common/errors';
import { disk, refuseIfRecorded } from './disk';
import { ensureDirectory, isAccessible, namesIn, textIfReadable } from './files';

/**
 * Small files under /run, which last until the next boot. They improve on what sysfs tells, and no command depends on
 * them, so where they cannot be kept they are not.
 */
export class Notes {
  constructor(
    private readonly directory: string,
    private readonly directoryMode: number,
  ) {}

  has(name: string): boolean {
    return disk.exists(`${this.directory}/${name}`);
  }

  names(): string[] {
    return isAccessible(this.directory) ? namesIn(this.directory) : [];
  }

  read(name: string): string | undefined {
    // Most notes are missing, and a failed read costs an exception with its stack.
    return this.has(name) ? textIfReadable(`${this.directory}/${name}`) : undefined;
  }

  write(name: string, text: string): void {
    refuseIfRecorded(this.directory);
    ifPossible(() => {
      ensureDirectory(this.directory, this.directoryMode);
      writeFileSync(`${this.directory}/${name}`, text, { mode: 0o644 });
    });
  }

  /** The same for a note that others read without a lock, or that a kill must not cut short. */
  replace(name: string, text: string): void {
    this.write(`.${name}`, text);
    ifPossible(() => renameSync(`${this.directory}/.${name}`, `${this.directory}/${name}`));
  }

  remove(name: string): void {
    refuseIfRecorded(this.directory);
    if (this.has(name)) ifPossible(() => unlinkSync(`${this.directory}/${name}`));
  }
}

function ifPossible(change: () => void): void {
  try {
    change();
  } catch (error) {
    if (!isUnwritable(error) && !isMissing(error)) throw error;
  }
}
