/** Which VFIO driver a VF should go to. A vendor's variant of vfio-pci adds such things as migration. */
import type { PciAddress } from '../../common/names';
import type { Host } from '../../host/host';
import { VFIO_PCI } from '../../sysfs/modules';

/** A driver is named as its module is, or with hyphens for the underscores. */
function loadedDriverOf({ pci }: Host, module: string): string | undefined {
  return [module.replaceAll('_', '-'), module].find((name) => pci.hasDriver(name));
}

/** The drivers to try, the best first. The variant's module is loaded if need be. */
export async function vfioDriversFor(host: Host, address: PciAddress): Promise<string[]> {
  const modalias = host.pci.read(address, 'modalias');
  const module = modalias === undefined ? undefined : host.modules.vfioVariant(modalias);
  if (module === undefined) return [VFIO_PCI];
  if (loadedDriverOf(host, module) === undefined) await host.tools.run('modprobe', [module]);
  const variant = loadedDriverOf(host, module);
  if (variant !== undefined) return [variant, VFIO_PCI];
  host.log.warn(
    `the module ${module} cannot be loaded, so ${address} goes to plain ${VFIO_PCI}\n\`modprobe ${module}\` says why.`,
  );
  return [VFIO_PCI];
}
