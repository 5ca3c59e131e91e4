/** Intel's and AMD's GPUs with SR-IOV: each function is a vGPU, with no type. */
import { Failure } from '../../../common/errors';
import { refusal, SEE_DMESG } from '../../../sysfs/explain';
import type { Card } from '../../../sysfs/pci';
import type { Host } from '../../../host/host';
import type { GpuKind } from '../kind';

async function writeCount({ pci }: Host, { address }: Card, count: number): Promise<void> {
  try {
    await pci.write(address, 'sriov_numvfs', String(count));
  } catch (error) {
    const advice = `${SEE_DMESG} SR-IOV must be on in the firmware, and in the driver's options.`;
    throw new Failure(refusal(`${count} for sriov_numvfs`, error).reason, advice);
  }
}

export const sriovKind: GpuKind = {
  interface: 'sriov',
  matches: (_, { totalFunctions }) => totalFunctions > 0,
  managed: true,
  functions: {
    adjustable: true,
    checkDriver({ address, driver }) {
      if (driver === undefined) throw new Failure(`${address} has no driver`, '`mdevctl doctor` says what to do.');
    },
    setCount: writeCount,
  },
  runningFunctions: (_, { functions }) =>
    functions.map((id) => ({ id, parent: id, type: undefined, name: undefined, params: undefined })),
};
