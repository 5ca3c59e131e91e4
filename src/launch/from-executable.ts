/** The entry point of the single executable, which carries the bundles as assets. */
import { getRawAsset } from 'node:sea';
import { loadMain } from './bundles';

function readAsset(name: string): Buffer {
  return Buffer.from(getRawAsset(name) as ArrayBuffer);
}

void loadMain(readAsset, require).main(process.argv0);
