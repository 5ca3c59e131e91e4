// Runs one command from the bundles in $OUTDIR, and adds the functions that it compiled to their caches.
const { existsSync, readFileSync, writeFileSync } = require('node:fs');

const path = (name) => `${process.env.OUTDIR}/${name}`;
const { cacheName, loadMain } = require(path('bundles.js'));

const read = (name) => (existsSync(path(name)) ? readFileSync(path(name)) : undefined);
const saveAtExit = (bundle, script) =>
  process.on('exit', () => writeFileSync(path(cacheName(bundle)), script.createCachedData()));

loadMain(read, require, saveAtExit).main('mdevctl');
