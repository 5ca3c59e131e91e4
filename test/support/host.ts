import { spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { Log } from '../../src/common/log';
import { hostdevLines } from '../../src/output/hostdev';
import { SimulatedTools } from '../../src/sandbox/tools';
import { SysfsPaths } from '../../src/sysfs/paths';
import { createSandbox, layOutHardware } from '../../src/sandbox/sandbox';

export const PROJECT = resolve(__dirname, '../..');
export const BIN = join(PROJECT, 'bin');
const PATH = [BIN, dirname(process.execPath), process.env.PATH].join(':');
export const fixture = (path) => join(PROJECT, 'test/fixtures', path);

export const [A, B, C, D] = [...'abcd'].map((digit) => 'xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx'.replaceAll('x', digit));
export const numbered = (number) => `00000000-0000-0000-0000-${String(number).padStart(12, '0')}`;

export const INTEL = '0000:00:02.0';
export const NVIDIA = '0000:3b:00.0';
export const [L40S, A10, FLEX] = ['0000:41:00.0', '0000:81:00.0', '0000:c1:00.0'];
export const AP = 'vfio_ap-passthrough';
export const CALLOUTS = 'usr/lib/mdevctl/scripts.d/callouts';
export const NOTIFIERS = 'usr/lib/mdevctl/scripts.d/notifiers';

export const definition = (type = AP, start = 'manual', attrs = []) => ({ mdev_type: type, start, attrs });

export const auto = (type = AP, attrs = []) => definition(type, 'auto', attrs);

const ALL_ACTIONS = ['start', 'stop', 'define', 'undefine', 'modify', 'attributes', 'capabilities'];

/** The reply that makes a script versioned. */
export function versioned({ actions = ALL_ACTIONS, events = ['pre', 'post', 'get', 'live'] } = {}) {
  return { 'get/capabilities': `echo '${JSON.stringify({ supports: { version: 2, actions, events } })}'` };
}

export function scratchDirectory() {
  const directory = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'mdevctl-test-')));
  onTestFinished(() => fs.rmSync(directory, { recursive: true, force: true }));
  return directory;
}

export function copyProgram(directory) {
  for (const part of ['bin', 'dist/js']) fs.cpSync(join(PROJECT, part), join(directory, part), { recursive: true });
}

export async function until(condition) {
  while (!condition()) await new Promise((wake) => setTimeout(wake, 10));
}

/** Every file, link and directory below a directory, with its mode and content. */
export function treeOf(directory, skip = /^$/) {
  const tree = {};
  const visit = (name) => {
    if (skip.test(name)) return;
    const path = join(directory, name);
    const stats = fs.lstatSync(path);
    if (stats.isSymbolicLink()) tree[name] = `-> ${fs.readlinkSync(path)}`;
    else tree[name] = `${stats.mode.toString(8)} ${stats.isFile() ? fs.readFileSync(path, 'latin1') : ''}`;
    if (stats.isDirectory()) for (const child of fs.readdirSync(path)) visit(join(name, child));
  };
  for (const child of fs.readdirSync(directory)) visit(child);
  return tree;
}

/** A root of its own for one test, and the built programs pointed at it. Commands run in the root. */
export class TestHost {
  root;
  cards;

  /** `cards` are names of models, which then lie on the buses from 41 on. */
  constructor({ simulated = true, cards = undefined } = {}) {
    this.cards = cards;
    this.root = join(scratchDirectory(), 'root');
    if (simulated) createSandbox(this.root, cards);
    else fs.mkdirSync(this.root);
  }

  path(name) {
    return join(this.root, name);
  }

  exists(name) {
    return fs.existsSync(this.path(name));
  }

  read(name) {
    return fs.readFileSync(this.path(name), 'utf8');
  }

  write(name, content, mode = 0o644) {
    fs.mkdirSync(dirname(this.path(name)), { recursive: true });
    const isText = typeof content === 'string' || Buffer.isBuffer(content);
    fs.writeFileSync(this.path(name), isText ? content : JSON.stringify(content), { mode });
    return this.path(name);
  }

  store(uuid, parent = 'matrix', content = definition()) {
    return this.write(`etc/mdevctl.d/${parent}/${uuid}`, content);
  }

  /** Undefined if there is no such file. */
  stored(uuid, parent = 'matrix') {
    const name = `etc/mdevctl.d/${parent}/${uuid}`;
    return this.exists(name) ? JSON.parse(this.read(name)) : undefined;
  }

  running() {
    return fs.readdirSync(this.path('sys/bus/mdev/devices')).sort();
  }

  /** The definitions, the devices and their attributes. */
  snapshot() {
    return treeOf(this.root, /^(run|usr|trace|flags|faults)$/);
  }

  /** Installs a script that notes each call in the trace, then runs the shell text whose pattern fits EVENT/ACTION. */
  script(name, replies = {}, directory = CALLOUTS) {
    const arms = Object.entries(replies).map(([pattern, text]) => `${pattern}) ${text};;\n`);
    const note = `printf '%s\\t%s\\t%s\\n' "${name} $4/$6/$8" "$*" "$(cat)" >>'${this.path('trace')}'`;
    return this.write(`${directory}/${name}`, `#!/bin/sh\n${note}\ncase $4/$6 in\n${arms.join('')}esac\n`, 0o755);
  }

  notifier(name, replies = {}) {
    return this.script(name, replies, NOTIFIERS);
  }

  /** The script calls since the last look. */
  takeCalls() {
    const lines = this.exists('trace') ? this.read('trace').split('\n').slice(0, -1) : [];
    fs.rmSync(this.path('trace'), { force: true });
    return lines.map((line) => line.split('\t')).map(([summary, args, input]) => ({ summary, args, input }));
  }

  /** The same as `NAME EVENT/ACTION/STATE`, without the questions about capabilities. */
  takeTrace() {
    return this.takeCalls()
      .map(({ summary }) => summary.replace(/\/none$/, ''))
      .filter((summary) => !summary.includes('capabilities'));
  }

  /** Starts any program. The result is a promise, which also has the `child` and what it has `printed` so far. */
  spawn(program, args, { input = '', env = {}, ...options } = {}) {
    const child = spawn(program, args, {
      cwd: this.root,
      env: { PATH, MDEVCTL_ENV_ROOT: this.root, ...env },
      ...options,
    });
    const printed = { stdout: '', stderr: '' };
    child.stdout.setEncoding('utf8').on('data', (text) => (printed.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text) => (printed.stderr += text));
    child.stdin.on('error', () => {}).end(typeof input === 'string' ? input : JSON.stringify(input));
    onTestFinished(() => void child.kill('SIGKILL'));
    const done = new Promise((finish, fail) => {
      child.on('error', fail).on('close', (status, signal) => finish({ status: status ?? signal, ...printed }));
    });
    return Object.assign(done, { child, printed });
  }

  /** A string is split at its spaces. */
  run(words, options = {}) {
    return this.spawn('mdevctl', typeof words === 'string' ? words.split(' ').filter(Boolean) : words, options);
  }

  shell(text, options = {}) {
    return this.spawn('bash', ['--norc', '-o', 'pipefail', '-c', text], options);
  }

  /** Runs a command that must succeed, and gives its stdout. */
  async ok(words, options = {}) {
    const { status, stdout, stderr } = await this.run(words, options);
    if (status !== 0) throw new Error(`mdevctl ${words} ended with ${status}: ${stderr}`);
    return stdout;
  }

  /** Runs a command that must exit 1 with a message and change nothing, and gives its stderr. */
  async refused(words, options = {}) {
    const before = JSON.stringify(this.snapshot());
    const { status, stdout, stderr } = await this.run(words, options);
    if (status !== 1 || stdout !== '' || !stderr.includes('Error: ')) {
      throw new Error(`mdevctl ${words} ended with ${status}: ${stdout}${stderr}`);
    }
    if (JSON.stringify(this.snapshot()) !== before) throw new Error(`mdevctl ${words} failed, but changed the host`);
    return stderr;
  }

  /** Runs as nobody if we are root, from a copy of the program that nobody can read. */
  runUnprivileged(words) {
    if (process.getuid() !== 0) return this.run(words);
    const scratch = dirname(this.root);
    fs.chmodSync(scratch, 0o755);
    if (!fs.existsSync(join(scratch, 'bin'))) copyProgram(scratch);
    return this.spawn(join(scratch, 'bin/mdevctl'), words.split(' '), { uid: 65534, gid: 65534 });
  }

  /** What the kernel forgets at a reboot. */
  reboot() {
    for (const name of ['sys', 'dev', 'run']) fs.rmSync(this.path(name), { recursive: true, force: true });
    layOutHardware(new SysfsPaths(this.root), this.cards);
  }

  /** Calls a simulated tool of the vendor's, as an administrator would. */
  runTool(tool, ...args) {
    return new SimulatedTools(new SysfsPaths(this.root), new Log('warn', () => {})).run(tool, args);
  }

  /** A libvirt domain that is switched off. Gives its XML. */
  domain(name, ...ids) {
    const hostdevs = ids.flatMap((id) => hostdevLines(id, false)).join('\n');
    const xml = `<domain type='kvm'><name>${name}</name><devices>${hostdevs}</devices></domain>\n`;
    this.write(`etc/libvirt/qemu/${encodeURIComponent(name)}.xml`, xml);
    return xml;
  }

  /** Has the simulated drivers fail so many times, by the name of the fault. */
  inject(faults) {
    for (const [name, count] of Object.entries(faults)) this.write(`faults/${name}`, `${count}\n`);
  }

  /** Stands in for a VM that uses a running device. With a `name`, it has that behind `-name`, as QEMU does. A `node` that starts with a slash is under dev. */
  async hold(node, name) {
    const holding = `exec 3<dev/${node.startsWith('/') ? '' : 'vfio/'}${node}; echo holding`;
    const holder = name
      ? this.spawn('bash', ['--norc', '-c', `${holding}; read -rt 100 <> <(exec 3<&-); :`, 'qemu', '-name', name])
      : this.shell(`${holding}; exec sleep 100`);
    await until(() => holder.printed.stdout !== '');
    return holder.child;
  }
}

/** Options for `run` and `shell` that load a file into mdevctl, through a `node` that comes first on its PATH. */
export function withPreload(file) {
  const env = { PATH: `${fixture('preloading')}:${PATH}`, PRELOAD: file, PRELOAD_NODE: process.execPath };
  return { env };
}

/** Options for `run` that load test/fixtures/scripts/fs-hook.cjs with these settings. */
export function withFsHook(settings) {
  return { env: { ...withPreload(fixture('scripts/fs-hook.cjs')).env, FS_HOOK: JSON.stringify(settings) } };
}

/** Shell text for a script: says that it has been reached, and waits until the test calls `letGo`. */
export const PAUSE =
  'mkdir -p flags; touch flags/reached; while [ -d flags ] && [ ! -e flags/go ]; do sleep 0.02; done';
export const reached = (host) => until(() => host.exists('flags/reached'));
export const letGo = (host) => host.write('flags/go', '');
