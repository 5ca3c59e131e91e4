/** What the installed kernel's modules can drive. */
import { join } from 'node:path';
import { memoized } from '../common/memo';
import { textIfReadable } from '../system/files';
import type { Machine } from '../system/machine';

export const VFIO_PCI = 'vfio-pci';

/** A line of modules.alias for a driver that takes a device only through driver_override. */
const VFIO_ALIAS = /^alias vfio_(pci:[\w*]+) ([\w-]+)$/;
const VFIO_ALIAS_START = '\nalias vfio_pci:';

interface VfioAlias {
  readonly pattern: RegExp;
  readonly wildcards: number;
  readonly module: string;
}

/** The file has over a megabyte, which a pattern would be slow to go through without a JIT. */
function vfioAliasesIn(text: string): VfioAlias[] {
  return `\n${text}`
    .split(VFIO_ALIAS_START)
    .slice(1)
    .flatMap((rest) => {
      const [, glob, module] = VFIO_ALIAS.exec(`${VFIO_ALIAS_START}${rest.split('\n', 1).join()}`.trim()) ?? [];
      if (glob === undefined || module === undefined) return [];
      const parts = glob.split('*');
      // A wildcard stands for one field, and those are in capitals.
      return { pattern: new RegExp(`^${parts.join('[0-9A-F]*')}$`), wildcards: parts.length - 1, module };
    });
}

export class KernelModules {
  private readonly aliases = memoized(() => {
    const name = `lib/modules/${this.machine.kernelRelease()}/modules.alias`;
    return vfioAliasesIn(textIfReadable(join(this.root, name)) ?? textIfReadable(join(this.root, 'usr', name)) ?? '');
  });

  constructor(
    private readonly root: string,
    private readonly machine: Machine,
  ) {}

  /** The module of a vendor's own VFIO driver for a device, if the kernel has one. The closest match wins, as in libvirt. */
  vfioVariant(modalias: string): string | undefined {
    const [closest] = this.aliases()
      .filter(({ pattern }) => pattern.test(modalias))
      .sort((a, b) => a.wildcards - b.wildcards);
    return closest?.module.replaceAll('_', '-') === VFIO_PCI ? undefined : closest?.module;
  }
}
