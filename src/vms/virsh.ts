/** libvirt's domains, through virsh. No lock may be held meanwhile: libvirt calls us, and would deadlock. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { faultOf, type RunnerContext, ScriptRunner } from '../callouts/runner';
import { findProgram } from '../callouts/vendor-tools';
import { Failure, failureWhile } from '../common/errors';
import { VM_FILE_BYTES } from '../common/limits';
import { oneLine } from '../common/text';
import { disk } from '../system/disk';
import { ensureDirectory } from '../system/files';
import { PRIVATE_DIRECTORY } from '../system/locks';
import { parseDomain } from './libvirt';
import type { Vm } from './vm';
import { DOMAINS_DIRECTORY, type Vms } from './vms';

export interface DefinedDomain {
  readonly vm: Vm;
  /** What it will be at its next start, with its passwords. */
  readonly xml: string;
  /** What virsh knows it by: its name, or its UUID where virsh takes that name for another domain's id or UUID. */
  readonly reference: string;
}

export interface Virsh {
  domainNamed(name: string): Promise<DefinedDomain>;
  /** Running, paused, or in any other state than shut off. */
  isActive(domain: DefinedDomain): Promise<boolean>;
  /** It runs without a definition, and `define` would give it one. */
  isTransient(domain: DefinedDomain): Promise<boolean>;
  define(xml: string): Promise<void>;
  start(domain: DefinedDomain): Promise<void>;
}

/** A start waits for our hook, and for QEMU to pin all of the VM's memory. */
const START_LIMIT_FACTOR = 5;

/** A word that begins with a hyphen would be an option. */
function domainWord(reference: string): string {
  return reference.startsWith('-') ? `--domain=${reference}` : reference;
}

export class InstalledVirsh implements Virsh {
  /** A sandbox has a virsh of its own, and must never reach the machine's. */
  constructor(
    private readonly root: string,
    private readonly isSandbox: boolean,
    private readonly vms: Vms,
    private readonly context: RunnerContext,
  ) {}

  async domainNamed(name: string): Promise<DefinedDomain> {
    const found = await this.dump(name);
    if (found.vm.name === name) return found;
    const uuid = this.vms.all().find((vm) => vm.manager === 'libvirt' && vm.name === name)?.uuid;
    const meant = uuid && (await this.dump(uuid));
    if (meant && meant.vm.name === name) return meant;
    throw new Failure(
      `no domain is named ${oneLine(name)}, which is the id or the UUID of ${oneLine(found.vm.name)}`,
      'Give the name, as `virsh list --all` shows it.',
    );
  }

  async isActive({ reference }: DefinedDomain): Promise<boolean> {
    return (await this.run(['domstate', domainWord(reference)])).trim() !== 'shut off';
  }

  async isTransient(domain: DefinedDomain): Promise<boolean> {
    if (disk.exists(join(this.root, DOMAINS_DIRECTORY, `${domain.vm.name}.xml`))) return false;
    if (!(await this.isActive(domain))) return false;
    return /^Persistent:\s*no/m.test(await this.run(['dominfo', domainWord(domain.reference)]));
  }

  /** The text may hold passwords, so its file is for root alone. */
  async define(xml: string): Promise<void> {
    const directory = join(this.root, 'run/mdevctl');
    const path = `${directory}/domain.${process.pid}.xml`;
    await this.context.interrupts.deferring(async () => {
      try {
        ensureDirectory(directory, PRIVATE_DIRECTORY);
        writeFileSync(path, xml, { mode: 0o600 });
      } catch (error) {
        throw failureWhile(`cannot write ${path}`, error);
      }
      await this.run(['define', path]).finally(() => rmSync(path, { force: true }));
    });
  }

  async start({ reference }: DefinedDomain): Promise<void> {
    await this.run(['start', domainWord(reference)], this.context.timeoutSeconds * START_LIMIT_FACTOR);
  }

  private async dump(reference: string): Promise<DefinedDomain> {
    const xml = await this.run(['dumpxml', '--inactive', '--security-info', domainWord(reference)]);
    try {
      return { vm: parseDomain(xml), xml, reference };
    } catch (error) {
      throw failureWhile(`cannot use what virsh prints for ${oneLine(reference)}`, error);
    }
  }

  private program(): string {
    const path = findProgram('virsh', [join(this.root, 'usr/bin')], !this.isSandbox);
    if (path !== undefined) return path;
    if (this.isSandbox) throw new Failure('this sandbox has no usr/bin/virsh', 'Make a new sandbox.');
    throw new Failure('virsh is neither in /usr/bin nor on the PATH', "Install libvirt's clients.");
  }

  private async run(words: readonly string[], timeoutSeconds = this.context.timeoutSeconds): Promise<string> {
    const runner = new ScriptRunner({ ...this.context, timeoutSeconds });
    const outcome = await runner.runProgram({
      path: this.program(),
      args: ['-c', 'qemu:///system', ...words],
      input: '',
      outputLimit: VM_FILE_BYTES,
      // States are translated, and debugging output goes to stdout.
      env: { LC_ALL: 'C', VIRSH_DEBUG: undefined },
    });
    runner.close();
    const fault = faultOf(outcome);
    if (!fault) return outcome.stdout;
    const said = outcome.stderr.trim().split('\n').filter(Boolean);
    const detail = said.map((line) => line.replace(/^error: /i, '').trim()).join('; ');
    const advice = /failed to get domain/.test(detail) ? '`virsh list --all` shows the domains.' : fault.advice;
    throw new Failure(
      `\`virsh ${words[0]}\` ${outcome.kind === 'exited' && detail ? `failed: ${detail}` : fault.reason}`,
      advice,
    );
  }
}
