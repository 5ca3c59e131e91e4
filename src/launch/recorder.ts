/** The entry point for `tune`. It runs one command, and adds the functions that it compiled to the caches. */
import { renameSync, writeFileSync } from 'node:fs';
import type { Script } from 'node:vm';
import { readBeside } from './beside';
import { launch } from './bundles';

function saveAtExit(cacheName: string, script: Script): void {
  if (script.cachedDataRejected) throw new Error(`V8 rejects ${cacheName}, which this Node has just made`);
  const path = `${__dirname}/${cacheName}`;
  process.on('exit', () => {
    // V8 trusts a cache's content, so no other mdevctl may ever read half of one.
    writeFileSync(`${path}.new`, script.createCachedData(), { flush: true });
    renameSync(`${path}.new`, path);
  });
}

launch(['mdevctl', ...process.argv.slice(2)], readBeside, require, saveAtExit);
