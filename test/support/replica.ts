import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { scratchDirectory } from './host';
import { runInProcess } from './in-process';

const run = (root, line) => runInProcess(root, typeof line === 'string' ? line.split(' ') : line);

/** Runs a command that must succeed, and gives its stdout. */
export async function ok(root, line) {
  const { status, stdout, stderr } = await run(root, line);
  if (status !== 0) throw new Error(`mdevctl ${line} ended with ${status}: ${stderr}`);
  return stdout;
}

/** The root of a replica that is made from a report's text. */
export async function replicaFrom(report) {
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'report.json'), report);
  await ok('/nonexistent', ['sandbox', join(directory, 'replica'), '--from', join(directory, 'report.json')]);
  return join(directory, 'replica');
}

/** Defines a domain that asks for a vGPU of this type, and gives its file. */
export function askingDomain(host, name, id, type, uuid = '') {
  const request = `<m:vgpus xmlns:m='urn:mdevctl-ts:vgpus:1'><m:vgpu alias='ua-vgpu0' type='${type}'/></m:vgpus>`;
  const xml = host
    .domain(name, id)
    .replace('</name>', `</name>${uuid && `<uuid>${uuid}</uuid>`}<metadata>${request}</metadata>`)
    .replace('</source>', "</source><alias name='ua-vgpu0'/>");
  return host.write(`etc/libvirt/qemu/${encodeURIComponent(name)}.xml`, xml);
}

export const READERS = [
  'status',
  'status --dumpjson',
  'status --metrics',
  'types --dumpjson',
  'list -v',
  'list -d --dumpjson',
  'export',
  'doctor --dumpjson',
  'gpu list --dumpjson',
  'gpu list --summary',
  'gpu types --dumpjson',
  'vm list --dumpjson',
];

/** Every reader, and dry runs that suit the GPUs, types and devices that this host has. */
export async function questionsFor(root) {
  const json = async (line) => JSON.parse((await run(root, line)).stdout || '[]');
  const lines = [
    ...READERS,
    'wait --timeout 0',
    'gpu clear --all --disable --dry-run',
    'gpu set --all --dry-run',
    'gpu stop --all --disable --dry-run',
  ];
  for (const { address, types = [] } of await json('gpu types --dumpjson')) {
    const [first, last] = [types[0]?.id ?? '4Q', types.at(-1)?.id ?? '8Q'];
    const requests = [
      `${first}=1`,
      `${last}=max --prune`,
      `--mixed ${first}=1 ${last}=1`,
      '--functions 2 --bind vfio-pci',
      '--scheduler equal-share --time-slice 10 --restart',
      '--memory 6G,6G --restart',
    ];
    lines.push(`gpu list -p ${address}`, ...requests.map((words) => `gpu set -p ${address} ${words} --dry-run`));
  }
  const devices = await json('status --dumpjson');
  for (const { id } of devices.filter((_, at) => at === 0 || at === devices.length - 1)) {
    lines.push(`doctor -u ${id}`, `gpu hostdev ${id}`, `gpu modify ${id} --params b=2 --dry-run`);
  }
  for (const { name } of (await json('vm list --dumpjson')).slice(0, 6))
    lines.push(['doctor', `--vm=${name}`, '--strict']);
  const files = { exported: (await run(root, 'export')).stdout, empty: '{"gpus": [], "definitions": []}' };
  const directory = scratchDirectory();
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(directory, name), text);
    lines.push(`apply ${join(directory, name)} --prune --check --dumpjson`);
  }
  return lines;
}

/** With the root's own path taken out. */
export async function answerOf(root, line) {
  const { status, stdout, stderr } = await run(root, line);
  // A dry run makes up the UUIDs of new devices.
  const isPreview = /--dry-run|--check/.test(String(line));
  const withoutUuids = (text) => text.replace(/\b[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}/g, 'UUID');
  const plain = (text) => (isPreview ? withoutUuids(text) : text).replaceAll(root, '');
  return { line, status, stdout: plain(stdout), stderr: plain(stderr) };
}

/** Gives the replica's root. `more` are further command lines to compare. */
export async function expectSameOnReplica(root, more = []) {
  const replica = await replicaFrom(await ok(root, 'report --keep-names'));
  for (const line of [...(await questionsFor(root)), ...more]) {
    expect(await answerOf(replica, line)).toEqual(await answerOf(root, line));
  }
  return replica;
}
