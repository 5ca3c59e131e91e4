/** The simulated kernel's VFIO modules. One is installed while modules.alias has a line for it. */
import { existsSync, mkdirSync } from 'node:fs';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';
import { THIS_MACHINE } from '../system/machine';
import { putFile, putLink } from './tree';

const ALIASES = `# Aliases extracted from modules themselves.
alias pci:v00008086d0000E211sv*sd*bc03sc*i* xe
alias vfio_pci:v*d*sv*sd*bc*sc*i* vfio_pci
alias vfio_pci:v000015B3d0000101Esv*sd*bc*sc*i* mlx5_vfio_pci
alias vfio_pci:v00008086d0000E211sv*sd*bc*sc*i* xe_vfio_pci
`;

function aliasFile(root: string): string {
  return `${root}/lib/modules/${THIS_MACHINE.kernelRelease()}/modules.alias`;
}

export function installModules(root: string): void {
  putFile(aliasFile(root), ALIASES);
}

/** Loads a module, and returns false if there is none of that name. vfio-pci is always there. */
export function modprobe({ root, sys }: SysfsPaths, name: string): boolean {
  const module = name.replaceAll('-', '_');
  const driver = name.replaceAll('_', '-');
  const installed = (readValue(aliasFile(root)) ?? '').split('\n').map((line) => line.split(' ')[2]);
  if (module !== 'vfio_pci' && !installed.includes(module)) return false;
  const directory = `${sys}/bus/pci/drivers/${driver}`;
  if (existsSync(directory)) return true;
  mkdirSync(`${sys}/module/${module}`, { recursive: true });
  putLink(`${directory}/module`, `${sys}/module/${module}`);
  return true;
}
