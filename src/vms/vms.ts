/** The VMs that are configured on a host. libvirt is never asked: it calls us, and would deadlock. */
import { join } from 'node:path';
import { causeOf, Failure, failureWhile, isAccessDenied, isMissing } from '../common/errors';
import { sizeLimit, VM_FILE_BYTES } from '../common/limits';
import type { Log } from '../common/log';
import { memoized } from '../common/memo';
import { isPciAddress, type PciAddress, type VfioId } from '../common/names';
import { SysfsPaths } from '../sysfs/paths';
import { disk } from '../system/disk';
import { namesIn, textIfReadable } from '../system/files';
import type { Machine } from '../system/machine';
import { decode } from './encoding';
import { Excerpts } from './excerpt';
import { type HookState, hookStateOf } from './hook';
import { domainOf } from './libvirt';
import { parseMappings, parseProxmoxContainer, parseProxmoxVm, type ProxmoxNode } from './proxmox';
import type { Vm } from './vm';
import { parseXml } from './xml';

export const DOMAINS_DIRECTORY = 'etc/libvirt/qemu';
/** libvirt keeps a file here for each domain that is active. */
export const ACTIVE_DOMAINS_DIRECTORY = 'run/libvirt/qemu';

const scratch = memoized(() => Buffer.allocUnsafeSlow(VM_FILE_BYTES + 1));

function readText(path: string): string {
  const length = disk.readInto(path, scratch());
  if (length > VM_FILE_BYTES) throw new Failure(`it is larger than ${sizeLimit(VM_FILE_BYTES)}`);
  return decode(scratch().subarray(0, length)).text;
}

/** A file or directory of a VM manager's that could not be read or parsed. */
export interface UnreadFile {
  readonly path: string;
  readonly reason: string;
  readonly isDenied: boolean;
}

/** The files are read once, and only when asked for. */
export class Vms {
  private readonly unreadFiles: UnreadFile[] = [];
  private readonly found = memoized(() => [...this.readDomains(), ...this.readProxmoxGuests()]);
  private readonly activeDomains = memoized(() => new Set(this.namesIn(ACTIVE_DOMAINS_DIRECTORY)));
  private readonly namesById = memoized(() => {
    const names = new Map<VfioId, Set<string>>();
    for (const { name, devices } of this.all()) {
      for (const { id } of devices) names.set(id, (names.get(id) ?? new Set<string>()).add(name));
    }
    return names;
  });

  constructor(
    private readonly root: string,
    private readonly log: Log,
    private readonly machine: Machine,
  ) {}

  all(): readonly Vm[] {
    return this.found();
  }

  /** False if there are files that we may not read, so that `all` may lack some VMs. */
  isComplete(): boolean {
    return !this.unread().some(({ isDenied }) => isDenied);
  }

  unread(): readonly UnreadFile[] {
    this.found();
    return this.unreadFiles;
  }

  /** The names of the VMs that name a device. Undefined if we may not read their files. */
  naming(id: VfioId): string[] | undefined {
    return this.isComplete() ? [...(this.namesById().get(id) ?? [])].sort() : undefined;
  }

  /** Whether its manager has it running or paused, going by the files that the manager keeps meanwhile. */
  isActive({ manager, name, number }: Vm): boolean {
    if (manager === 'libvirt') return this.activeDomains().has(`${name}.xml`);
    if (manager === 'proxmox-container') return disk.exists(join(this.root, `sys/fs/cgroup/lxc/${number}`));
    const pid = textIfReadable(join(this.root, `run/qemu-server/${number}.pid`));
    return pid !== undefined && this.machine.processes.nameOf(Number(pid)) !== undefined;
  }

  hookState(): HookState {
    return hookStateOf(this.root);
  }

  /** Whether libvirt runs a hook of ours, so that a domain starts the stored devices that it names. */
  hasHook(): boolean {
    return ['current', 'outdated', 'link'].includes(this.hookState());
  }

  private readDomains(): Vm[] {
    const excerpts = new Excerpts();
    const autostarted = new Set(this.namesIn(`${DOMAINS_DIRECTORY}/autostart`));
    return this.readEach(DOMAINS_DIRECTORY, '.xml', (text, stem, path) =>
      Object.assign(domainOf(excerpts.of(text) ?? parseXml(text)), {
        path,
        startsAtBoot: autostarted.has(`${stem}.xml`),
      }),
    );
  }

  private readProxmoxGuests(): Vm[] {
    const mappings = memoized(() => {
      const path = join(this.root, 'etc/pve/mapping/pci.cfg');
      return this.attempt(path, () => parseMappings(readText(path), this.machine.hostName().replace(/\..*/, '')));
    });
    const renderNodes = memoized(() => this.renderNodes());
    const node: ProxmoxNode = {
      pathsOfMapping: (name) => mappings()?.get(name) ?? [],
      deviceOfRenderNode: (name) => renderNodes().get(name),
    };
    const read = (directory: string, parse: typeof parseProxmoxVm): Vm[] =>
      this.readEach(directory, '.conf', (text, number, path) => ({ ...parse(text, number, node), path }));
    return [...read('etc/pve/qemu-server', parseProxmoxVm), ...read('etc/pve/lxc', parseProxmoxContainer)];
  }

  private renderNodes(): Map<string, PciAddress> {
    const { pciDevices } = new SysfsPaths(this.root);
    const addresses = namesIn(pciDevices).filter(isPciAddress);
    return new Map(addresses.flatMap((each) => namesIn(`${pciDevices}/${each}/drm`).map((name) => [name, each])));
  }

  private readEach(relative: string, suffix: string, parse: (text: string, stem: string, path: string) => Vm): Vm[] {
    const directory = join(this.root, relative);
    return this.namesIn(relative).flatMap((name) => {
      if (!name.endsWith(suffix) || name.startsWith('.')) return [];
      const path = `${directory}/${name}`;
      return this.attempt(path, () => parse(readText(path), name.slice(0, -suffix.length), path)) ?? [];
    });
  }

  private namesIn(relative: string): string[] {
    const directory = join(this.root, relative);
    return this.attempt(directory, () => disk.names(directory)) ?? [];
  }

  private attempt<Result>(path: string, read: () => Result): Result | undefined {
    try {
      return read();
    } catch (error) {
      if (isMissing(error)) return undefined;
      const isDenied = isAccessDenied(error);
      this.unreadFiles.push({ path, reason: causeOf(error), isDenied });
      if (!isDenied) this.log.warn(failureWhile(`passing over ${path}`, error).reason);
      return undefined;
    }
  }
}
