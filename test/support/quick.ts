/** Commands on a sandbox with one card, run without a new process. */
import { expect } from 'vitest';
import { TestHost, treeOf } from './host';
import { runInProcess } from './in-process';

export const run = (host, words) => runInProcess(host.root, words.split(' '));

export async function ok(host, words) {
  const { status, stdout, stderr } = await run(host, words);
  expect([words, status, status === 0 ? '' : stderr]).toEqual([words, 0, '']);
  return stdout;
}

export async function refused(host, words) {
  const { status, stderr } = await run(host, words);
  expect([words, status]).toEqual([words, 1]);
  return stderr;
}

export async function carved(card, words) {
  const host = new TestHost({ cards: [card] });
  await ok(host, `gpu set --all ${words}`.trim());
  return host;
}

export const rows = async (host) => JSON.parse(await ok(host, 'status --dumpjson'));
export const running = async (host) => (await rows(host)).filter((row) => row.running).map(({ id }) => id);

/** As a reload of the driver leaves a host: without functions and vGPUs, and with all that is under /run. */
export function reload(host, faults = {}) {
  const marks = Object.keys(treeOf(host.path('run'))).filter((name) => /^mdevctl-\w+\/./.test(name));
  const kept = marks.map((name) => [`run/${name}`, host.read(`run/${name}`)]);
  host.inject(faults);
  host.reboot();
  for (const [name, text] of kept) host.write(name, text);
}
