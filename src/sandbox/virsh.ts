/** What the sandbox's usr/bin/virsh runs: the few commands that take a domain through its life. */
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Failure, failureWhile } from '../common/errors';
import { VM_FILE_BYTES } from '../common/limits';
import { isParentName, parseUuid } from '../common/names';
import { lines } from '../common/text';
import { fileInput } from '../config/read';
import { parseDomain } from '../vms/libvirt';
import { SimulatedLibvirt } from './libvirt';
import { isSandbox } from './sandbox';

interface Call {
  readonly libvirt: SimulatedLibvirt;
  readonly flags: readonly string[];
  readonly operands: readonly string[];
}

function xmlOf(libvirt: SimulatedLibvirt, name: string, isInactive = false): string {
  return (isInactive ? libvirt.definition(name) : undefined) ?? libvirt.live(name) ?? libvirt.definition(name) ?? '';
}

/** As in the real one, a UUID comes before a name. */
function domainIn({ libvirt, operands: [word = ''] }: Call): string {
  const [names, uuid] = [libvirt.names(), parseUuid(word)];
  const byUuid = uuid && names.find((name) => parseDomain(xmlOf(libvirt, name)).uuid === uuid);
  if (!byUuid && !names.includes(word)) throw new Failure(`failed to get domain '${word}'`);
  return byUuid || word;
}

function stateOf(libvirt: SimulatedLibvirt, name: string): string {
  return libvirt.live(name) === undefined ? 'shut off' : 'running';
}

function fileIn({ operands: [path = ''] }: Call): string {
  try {
    return fileInput(path).read(VM_FILE_BYTES).toString();
  } catch (error) {
    throw failureWhile(`Failed to open file '${path}'`, error);
  }
}

/** The host in a URI is the sandbox of that name beside this one. */
function destinationOf({ libvirt, operands: [, uri = ''] }: Call): SimulatedLibvirt {
  const [, name = ''] = /^qemu\+\w+:\/\/(?:[^@/]*@)?([^/]+)\/system$/.exec(uri) ?? [];
  const root = join(dirname(libvirt.root), name);
  if (isParentName(name) && isSandbox(root)) return new SimulatedLibvirt(root);
  throw new Failure(`cannot connect to '${uri}'`, 'Give qemu+ssh://NAME/system, for the sandbox NAME beside this one.');
}

async function stop(call: Call, outcome: string): Promise<string> {
  const name = domainIn(call);
  await call.libvirt.stop(name);
  return `Domain '${name}' ${outcome}\n`;
}

const COMMANDS: Readonly<Record<string, (call: Call) => Promise<string> | string>> = {
  define: (call) => `Domain '${call.libvirt.define(fileIn(call))}' defined from ${call.operands[0]}\n`,
  undefine(call) {
    const name = domainIn(call);
    call.libvirt.undefine(name);
    return `Domain '${name}' has been undefined\n`;
  },
  autostart(call) {
    const [name, isOn] = [domainIn(call), !call.flags.includes('--disable')];
    call.libvirt.setAutostart(name, isOn);
    return `Domain '${name}' ${isOn ? 'marked' : 'unmarked'} as autostarted\n`;
  },
  dumpxml: (call) => xmlOf(call.libvirt, domainIn(call), call.flags.includes('--inactive')),
  domstate: (call) => `${stateOf(call.libvirt, domainIn(call))}\n`,
  dominfo: (call) => `Persistent:     ${call.libvirt.definition(domainIn(call)) === undefined ? 'no' : 'yes'}\n`,
  list({ libvirt, flags }) {
    const names = libvirt.names().filter((name) => flags.includes('--all') || libvirt.live(name) !== undefined);
    return lines(names.map((name) => (flags.includes('--name') ? name : `${name}   ${stateOf(libvirt, name)}`)));
  },
  async start(call) {
    const name = domainIn(call);
    await call.libvirt.start(xmlOf(call.libvirt, name));
    return `Domain '${name}' started\n`;
  },
  shutdown: (call) => stop(call, 'is being shutdown'),
  destroy: (call) => stop(call, 'destroyed'),
  async save(call) {
    const [name, [, path = '']] = [domainIn(call), call.operands];
    writeFileSync(path, xmlOf(call.libvirt, name));
    return stop(call, `saved to ${path}`);
  },
  async restore(call) {
    await call.libvirt.start(await call.libvirt.callHooks('restore', 'begin', fileIn(call)));
    return `Domain restored from ${call.operands[0]}\n`;
  },
  async migrate(call) {
    const [{ libvirt, flags }, name, destination] = [call, domainIn(call), destinationOf(call)];
    const xml = libvirt.live(name);
    if (xml === undefined) throw new Failure('Requested operation is not valid: domain is not running');
    await destination.start(await destination.callHooks('migrate', 'begin', xml));
    if (flags.includes('--persistent')) destination.define(xmlOf(libvirt, name, true));
    await libvirt.stop(name);
    if (flags.includes('--undefinesource')) libvirt.undefine(name);
    return '';
  },
};

export async function simulateVirsh(root: string, words: readonly string[]): Promise<string> {
  if (!isSandbox(root)) throw new Failure(`${root} is no sandbox`);
  const rest = words.filter((word, at) => ![word, words[at - 1]].some((each) => each === '-c' || each === '--connect'));
  const isFlag = (word: string): boolean => word.startsWith('-') && !word.startsWith('--domain=');
  const [name = '', ...operands] = rest.filter((word) => !isFlag(word)).map((word) => word.replace(/^--domain=/, ''));
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!command) throw new Failure(`the sandbox's virsh knows only ${Object.keys(COMMANDS).join(', ')}`);
  const printed = await command({ libvirt: new SimulatedLibvirt(root), flags: rest.filter(isFlag), operands });
  return rest.includes('-q') && printed.startsWith('Domain ') ? '' : printed;
}
