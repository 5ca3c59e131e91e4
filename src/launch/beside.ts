import { readFileSync } from 'node:fs';

/** Reads a file of the build from the directory that the entry point is in. */
export function readBeside(name: string): Buffer | undefined {
  try {
    return readFileSync(`${__dirname}/${name}`);
  } catch {
    return undefined;
  }
}
