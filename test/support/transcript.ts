import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { BIN, PROJECT, scratchDirectory } from './host';

export const readPage = (name) => readFileSync(`${PROJECT}/${name}`, 'utf8');

export const blocksIn = (text, language) =>
  [...text.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\`$`, 'gm'))].map((match) => match[1]);

/** The sandbox's virsh comes before any that the machine has. */
export const pathWithVirsh = (host) =>
  [host.path('usr/bin'), BIN, dirname(process.execPath), process.env.PATH].join(':');

/** A process's id and name differ from run to run. */
const withoutProcesses = (text) => text.replace(/process \d+ \([\w-]+/g, 'process');

/** Types the commands of `console` blocks into one shell, and expects to see what the blocks show. */
export async function replay(host, blocks) {
  const transcript = blocks.join('');
  const commands = [...transcript.matchAll(/^\$ (.*)$/gm)].map((match) => match[1]);
  const typed = 'for line; do printf "$ %s\\n" "$line"; eval "$line" 2>&1 </dev/null; done | cat';
  const env = {
    PATH: pathWithVirsh(host),
    HOME: host.root,
    TMPDIR: scratchDirectory(),
    LANG: 'C.UTF-8',
    ANSIBLE_REMOTE_TMP: host.path('ansible'),
  };
  expect(commands.length).toBeGreaterThan(0);
  const { stdout } = await host.spawn('bash', ['--norc', '-c', typed, 'bash', ...commands], { env });
  // Only root is shown who uses a device.
  const seen = process.getuid() === 0 ? stdout : stdout.replace(/running {2}\?/g, 'running  -');
  expect(withoutProcesses(seen)).toBe(withoutProcesses(transcript));
}
