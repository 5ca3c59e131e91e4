/** The VMs that are configured on a host. libvirt is never asked: it calls us, and would deadlock. */
import { constants, existsSync, readdirSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { Failure, failureWhile, isAccessDenied, isMissing } from '../common/errors';
import { sizeLimit, VM_FILE_BYTES } from '../common/limits';
import type { Log } from '../common/log';
import { memoized } from '../common/memo';
import type { VfioId } from '../common/names';
import { withOpenFile } from '../system/files';
import { excerptOf, parseDomain } from './libvirt';
import { parseProxmoxVm } from './proxmox';
import type { Vm } from './vm';

const SOURCES = [
  { directory: 'etc/libvirt/qemu', suffix: '.xml', parse: (text: string) => parseDomain(excerptOf(text)) },
  { directory: 'etc/pve/qemu-server', suffix: '.conf', parse: parseProxmoxVm },
];

const scratch = memoized(() => Buffer.allocUnsafeSlow(VM_FILE_BYTES + 1));

/** It never blocks on what else may be in a file's place. */
function readText(path: string): string {
  const length = withOpenFile(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY, (descriptor) =>
    readSync(descriptor, scratch(), 0, VM_FILE_BYTES + 1, 0),
  );
  if (length > VM_FILE_BYTES) throw new Failure(`it is larger than ${sizeLimit(VM_FILE_BYTES)}`);
  return scratch().toString('utf8', 0, length);
}

/** The files are read once, and only when asked for. */
export class Vms {
  private readonly found = memoized(() => this.readAll());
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
  ) {}

  all(): readonly Vm[] {
    return this.found().vms;
  }

  /** The names of the VMs that name a device. Undefined if we may not read their files. */
  naming(id: VfioId): string[] | undefined {
    return this.found().isDenied ? undefined : [...(this.namesById().get(id) ?? [])].sort();
  }

  /** Whether our hook is installed, so that a libvirt domain starts its own devices. */
  hasHook(): boolean {
    return existsSync(join(this.root, 'etc/libvirt/hooks/qemu.d/mdevctl'));
  }

  private readAll(): { vms: Vm[]; isDenied: boolean } {
    const found = { vms: [] as Vm[], isDenied: false };
    const attempt = (path: string, read: () => void): void => {
      try {
        read();
      } catch (error) {
        if (isAccessDenied(error)) found.isDenied = true;
        else if (!isMissing(error)) this.log.warn(failureWhile(`passing over ${path}`, error).reason);
      }
    };
    for (const { directory: relative, suffix, parse } of SOURCES) {
      const directory = join(this.root, relative);
      attempt(directory, () => {
        for (const name of readdirSync(directory).filter((each) => each.endsWith(suffix) && !each.startsWith('.'))) {
          const path = `${directory}/${name}`;
          attempt(path, () => found.vms.push(parse(readText(path), name.slice(0, -suffix.length))));
        }
      });
    }
    return found;
  }
}
