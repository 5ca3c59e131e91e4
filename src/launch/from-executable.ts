/** The entry point of the single executable, which carries the bundles as assets. */
import { getRawAsset } from 'node:sea';
import { launch } from './bundles';

function readAsset(name: string): Buffer | undefined {
  try {
    return Buffer.from(getRawAsset(name) as ArrayBuffer);
  } catch {
    return undefined;
  }
}

launch([process.argv0, ...process.argv.slice(2)], readAsset, require);
