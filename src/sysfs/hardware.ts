/** What sysfs shows beyond mediated devices, which may explain a host without parents. */
import { existsSync } from 'node:fs';
import { compareBytes } from '../common/text';
import { namesIn } from '../system/files';
import type { SysfsPaths } from './paths';
import { readValue } from './read';

export interface PciDevice {
  readonly address: string;
  readonly path: string;
}

export interface HardwareSurvey {
  readonly mdevLoaded: boolean;
  /** GPUs that support SR-IOV and have no virtual functions enabled. */
  readonly gpusWithoutFunctions: readonly PciDevice[];
  /** Virtual functions that NVIDIA's driver runs through its own VFIO interface. */
  readonly nvidiaVfioFunctions: readonly PciDevice[];
}

/** The PCI base classes of display controllers and of processing accelerators. */
const GPU_CLASS = /^0x(03|12)/;

export function surveyHardware({ sys }: SysfsPaths): HardwareSurvey {
  const bus = `${sys}/bus/pci/devices`;
  const devices = namesIn(bus)
    .sort(compareBytes)
    .map((address) => ({ address, path: `${bus}/${address}` }));
  return {
    // The bus is there also when mdev is built into the kernel.
    mdevLoaded: existsSync(`${sys}/module/mdev`) || existsSync(`${sys}/bus/mdev`),
    gpusWithoutFunctions: devices.filter(
      ({ path }) => readValue(`${path}/sriov_numvfs`) === '0' && GPU_CLASS.test(readValue(`${path}/class`) ?? ''),
    ),
    nvidiaVfioFunctions: devices.filter(({ path }) => existsSync(`${path}/nvidia/creatable_vgpu_types`)),
  };
}
