/** One host on a walk, and the rules that every command on it must keep. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fstatSync, openSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect } from 'vitest';
import { DEFAULT_CLAIM_GRACE_SECONDS } from '../../../src/common/limits';
import { cardModels } from '../../../src/sandbox/models';
import { HOOK_TEXT, INSTALLED_HOOK } from '../../../src/vms/hook';
import { TestHost } from '../../support/host';
import { runInProcess } from '../../support/in-process';
import { departures, truthOf } from './truth';

/** Each strikes once, so that an undo is bound to succeed. */
const PASSING_FAULTS = [
  'set',
  'set',
  'set',
  'instance',
  'instance',
  'mixed',
  'clear',
  'lock',
  'silent',
  'strand',
  'smi',
  'scheduler',
  'quota',
];

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));

/** A dry run makes up UUIDs. Before a GPU has functions, nothing says whether a vGPU on one will need a definition. */
function actionsIn(stdout) {
  const actions = stdout.match(/^\S+/gm) ?? [];
  return actions.filter((action) => action !== 'define' || !actions.includes('enable')).sort();
}

export class World {
  /** The command lines and events so far, to show with a failure. */
  history = [];
  /** What stands in for a VM, by the id that it holds. */
  holders = new Map();
  /** The walk's own account of what has been handed out, by id. */
  claims = new Map();
  /** Since the machine has booted. */
  seconds = 0;

  /** `seen` collects each command's outcomes, to prove that the walk gets everywhere. */
  constructor(dice, cards, branch, seen) {
    Object.assign(this, { dice, cards, branch, seen, host: new TestHost({ cards }) });
    this.gpus = cards.map((card, index) => ({ card, address: `0000:4${index + 1}:00.0`, model: cardModels()[card] }));
    this.host.inject({ smi: branch });
    this.host.write(INSTALLED_HOOK, HOOK_TEXT, 0o755);
    this.look();
  }

  look() {
    return (this.state = truthOf(this.host, this.gpus));
  }

  /** Before driver 570, nothing shows which placements are taken, so only the driver knows the room. */
  hidesPlacements({ address }) {
    return this.branch < 570 && this.state[address].mode === 'mixed';
  }

  isPastGrace(id) {
    return this.seconds - this.claims.get(id).since >= DEFAULT_CLAIM_GRACE_SECONDS;
  }

  /** Whoever needs its room may take it. */
  isStale(id) {
    return Boolean(this.claims.get(id)?.isVm) && this.isPastGrace(id) && !this.holders.has(id);
  }

  isPromised(id) {
    return this.claims.has(id) && !this.isStale(id);
  }

  async run(...words) {
    const result = await runInProcess(this.host.root, words);
    const said = `${result.stdout}${result.stderr}`.trim().replaceAll(/^/gm, '      ');
    this.history.push({ line: `mdevctl ${words.join(' ')}  # ${result.status}`.replaceAll(this.host.root, '.'), said });
    expect(result.status, 'a command line of the walk is valid').not.toBe(2);
    return result;
  }

  async json(...words) {
    const { status, stdout } = await this.run(...words, '--dumpjson');
    this.history.pop();
    expect(status, words.join(' ')).toBe(0);
    return JSON.parse(stdout);
  }

  note(line) {
    this.history.push({ line: `# ${line}` });
  }

  /** Faults for the next command, or none. `lasting` are those that no retry gets past. */
  drawFaults({ lasting = true } = {}) {
    const { dice } = this;
    if (dice.chance(65)) return {};
    if (lasting && dice.chance(30)) return dice.chance(75) ? { fail_smi: 9999 } : { no_reset: 1 };
    const fault = dice.pick(PASSING_FAULTS);
    return {
      [`fail_${fault}`]: 1,
      ...(['set', 'instance', 'quota'].includes(fault) && { [`fail_${fault}_after`]: dice.below(4) }),
    };
  }

  async runWith(faults, words) {
    if (Object.keys(faults).length > 0) this.note(`with the faults ${JSON.stringify(faults)}`);
    this.host.inject(faults);
    const result = await this.run(...words);
    this.host.inject(mapValues(faults, () => 0));
    return result;
  }

  /**
   * Runs a command that changes GPUs, and checks all that holds for every such command.
   * It may touch only `targets`, and take away only the vGPUs for which `mayLose` is true.
   */
  async change(
    words,
    { targets = this.gpus, mayLose = () => false, hasDryRun, keepsWhatSucceeds, faults = this.drawFaults() } = {},
  ) {
    const before = this.state;
    const isSound = Object.keys(faults).length === 0;
    const preview = hasDryRun ? await this.run(...words, '--dry-run') : undefined;
    if (preview) expect(this.look(), 'a dry run changes nothing').toEqual(before);
    const result = await this.runWith(faults, words);
    const after = this.look();
    const ok = result.status === 0;
    this.seen.add(
      `${words.slice(0, words[0] === 'gpu' || words[0] === 'vm' ? 2 : 1).join(' ')} ${ok ? 'succeeds' : 'fails'}`,
    );
    if (result.stderr.includes('Undid')) this.seen.add('an undo');

    if (preview && isSound && !preview.stderr.includes('could not check')) {
      expect(result.status, 'a dry run agrees with the run').toBe(preview.status);
      if (ok) expect(actionsIn(result.stdout), 'a dry run shows what the run does').toEqual(actionsIn(preview.stdout));
    }
    const mayGo = (id, vgpu) => (ok || keepsWhatSucceeds) && (this.isStale(id) || mayLose(id, vgpu));
    for (const { address } of this.gpus) {
      const [was, is] = [before[address], after[address]];
      if (!targets.some((gpu) => gpu.address === address)) expect(is, `${address} was not named`).toEqual(was);
      if (!ok && !keepsWhatSucceeds) this.expectUndone(was, is, result);
      this.expectIdsKept(was, is, mayGo);
      if (was.isStopped && is.isStopped)
        expect(was.running, 'nothing is made on a stopped GPU').toMatchObject(is.running);
      this.expectHeldUntouched(was, is);
      expect([is.driver, is.autoprobe], 'the card keeps its driver and its probing').toEqual([
        was.driver,
        was.autoprobe,
      ]);
    }
    this.expectClaimsKept(mayGo);
    return { ...result, ok, isSound, before, after };
  }

  expectUndone(was, is, { stderr }) {
    const comparable = (state) => ({
      ...state,
      // Functions that a command has enabled stay enabled.
      ...(was.functions === 0 && { functions: 0, drivers: undefined, settings: state.mode && state.settings }),
      ...(stderr.includes('A reboot will') && { isPending: undefined }),
      // Before driver 570, nothing can put a vGPU back in the very placement that it had.
      running: mapValues(state.running, (vgpu) => (this.branch < 570 ? { ...vgpu, placement: undefined } : vgpu)),
    });
    expect(comparable(is), 'a failure changes nothing').toEqual(comparable(was));
  }

  expectIdsKept(was, is, mayLose) {
    for (const part of ['stored', 'running']) {
      const lost = Object.entries(was[part]).filter(
        ([id, vgpu]) => is[part][id]?.type !== vgpu.type && !mayLose(id, vgpu),
      );
      expect(lost, `the ${part} vGPUs keep their ids`).toEqual([]);
    }
  }

  expectClaimsKept(mayGo) {
    for (const [id, { owner, type }] of this.claims) {
      const isKept = Object.values(this.state).some(
        ({ claims, running, drivers }) =>
          claims[id]?.includes(owner) && (running[id]?.type === type || id in (drivers ?? {})),
      );
      if (isKept) continue;
      expect(mayGo(id, { type }), `${owner} keeps ${id}`).toBe(true);
      this.claims.delete(id);
    }
  }

  expectHeldUntouched(was, is) {
    if (Object.keys(was.drivers ?? {}).some((id) => this.holders.has(id))) {
      expect(is.settings.memory, 'memory is never changed under a VM').toEqual(was.settings.memory);
    }
    for (const [id, { node }] of this.holders) {
      expect([is.running[id], is.drivers?.[id]], `${id} is held`).toEqual([was.running[id], was.drivers?.[id]]);
      // The simulator makes the node anew with the vGPU, so this notices one that was gone for a moment.
      expect(fstatSync(node).nlink, `${id} is held, and must never go`).toBe(1);
    }
  }

  expectAsStored(gpus) {
    for (const { address } of gpus) expect(departures(this.state[address]), `${address} is as stored`).toEqual([]);
  }

  hold(id, path) {
    const node = openSync(this.host.path(path), 'r');
    this.holders.set(id, { node, child: spawn('sleep', ['600'], { stdio: [node, 'ignore', 'ignore'] }) });
    this.note(`a VM holds ${id}`);
  }

  async letGo(...ids) {
    for (const id of ids.filter((each) => this.holders.has(each))) {
      const { node, child } = this.holders.get(id);
      this.holders.delete(id);
      closeSync(node);
      child.kill();
      await once(child, 'exit');
      this.note(`the VM lets go of ${id}`);
    }
  }

  /** On Ampere, the MIG mode outlives it. */
  async reboot() {
    await this.letGo(...this.holders.keys());
    const before = this.state;
    this.host.reboot();
    this.claims.clear();
    this.note('reboot');
    for (const { address, model } of this.gpus) {
      const { mode, isPending } = before[address];
      if (model.nvidia?.generation === 'ampere' && (mode === 'mig') !== isPending) {
        await this.host.runTool('nvidia-smi', '-mig', '1', '-i', address);
      }
    }
    this.look();
  }

  async end() {
    await this.letGo(...this.holders.keys());
    rmSync(dirname(this.host.root), { recursive: true });
  }

  /** Every line, and what the last few commands printed. */
  story() {
    const { history } = this;
    const lines = history.map(({ line, said }, index) =>
      said?.trim() && index >= history.length - 3 ? `${line}\n${said}` : line,
    );
    return [
      `cards ${this.cards.join()}, driver ${this.branch}`,
      ...lines.filter((line, index) => !/--dry-run {2}#/.test(line) || index >= history.length - 3),
    ].join('\n');
  }
}
