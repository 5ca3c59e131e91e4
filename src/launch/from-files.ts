/** The entry point for bin/, which finds the bundles beside itself. */
import { readFileSync } from 'node:fs';
import { loadMain } from './bundles';

function readBeside(name: string): Buffer | undefined {
  try {
    return readFileSync(`${__dirname}/${name}`);
  } catch {
    return undefined;
  }
}

export const { main } = loadMain(readBeside, require);
