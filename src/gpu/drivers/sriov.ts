/** Intel's and AMD's GPUs with SR-IOV: each function is a vGPU, with no type. */
import { errorCode, Failure, PermanentFailure } from '../../common/errors';
import { byHand } from '../../common/fix';
import type { PciAddress } from '../../common/names';
import { type Binding, isBoundAs, type VfDriver } from '../../common/vgpu';
import type { Host } from '../../host/host';
import { refusal, SEE_DMESG } from '../../sysfs/explain';
import type { Card } from '../../sysfs/pci';
import { type GpuKind, NO_LISTING } from './driver';
import { vfioDriversFor } from './vfio-variants';
import { autoprobeNote, NO_MMIO } from './vfs';
import { quotaMib } from './xe';

export const ONLY_SRIOV = 'Leave --bind out. It is for Intel and AMD GPUs with SR-IOV.';

const AUTOPROBE = 'sriov_drivers_autoprobe';
const VFIO = 'vfio-pci';

/** Whether the kernel has told us, since this driver took the card, that the driver cannot make functions. */
export function hasRefusedFunctions({ driverNotes, pci }: Host, { address }: Card): boolean {
  return driverNotes.read(`${address}.no-sriov`) === pci.bindingId(address);
}

/** Whether the kernel has told us, since this driver took the card, that it has no address space for the functions. */
export function lacksMmioSpace({ driverNotes, pci }: Host, { address }: Card): boolean {
  return driverNotes.read(`${address}.no-mmio`) === pci.bindingId(address);
}

export function withoutSriovSupport({ driver }: Card): { cause: string; fix: string } {
  const cause = `its driver, ${driver}, makes no functions through sriov_numvfs`;
  if (driver === 'gim') {
    return {
      cause: `${cause}: AMD's gim makes its own`,
      fix: byHand(
        'modinfo -p gim',
        'load gim with the number of functions in vf_num, and `mdevctl gpu set` then adopts them',
      ),
    };
  }
  return driver === 'i915'
    ? {
        cause: `${cause}: the stock i915 lacks SR-IOV`,
        fix: byHand('modinfo -n i915', 'install i915-sriov-dkms, or use xe where it supports this GPU'),
      }
    : { cause, fix: byHand(`modinfo ${driver}`, "install the vendor's host driver for SR-IOV") };
}

/** The note lets the next run put the setting back, if this one is killed. */
async function withAutoprobe(
  host: Host,
  gpu: PciAddress,
  bind: Binding | undefined,
  work: () => Promise<void>,
): Promise<void> {
  const { pci, notes } = host;
  const note = autoprobeNote(gpu);
  const original = notes.read(note) || pci.read(gpu, AUTOPROBE);
  if ((bind === undefined && !notes.has(note)) || original === undefined) return work();
  const set = async (value: string): Promise<void> => {
    if (pci.read(gpu, AUTOPROBE) === value) return;
    await pci.write(gpu, AUTOPROBE, value).catch((error: unknown) => {
      throw refusal(`${value} for ${AUTOPROBE}`, error);
    });
  };
  notes.write(note, original);
  try {
    await set(bind === undefined ? original : bind === 'host' ? '1' : '0');
    await work();
  } finally {
    await set(original);
    notes.remove(note);
  }
}

async function loadVfio({ pci, tools }: Host): Promise<void> {
  if (pci.hasDriver(VFIO)) return;
  const { stderr } = await tools.run('modprobe', [VFIO]);
  if (pci.hasDriver(VFIO)) return;
  throw new Failure(`the module ${VFIO} cannot be loaded`, stderr.trim() || `\`modprobe ${VFIO}\` says why.`);
}

/**
 * Gives a function to the first of `overrides` that takes it. The empty one lets the kernel choose, and without a
 * `bind` the function is left with no driver.
 */
async function rebind(
  { pci, log }: Host,
  address: PciAddress,
  bind: Binding | undefined,
  overrides: readonly string[],
): Promise<void> {
  for (const override of overrides) {
    try {
      await pci.write(address, 'driver_override', override);
      await pci.unbind(address);
      if (bind !== undefined) await pci.bind(address);
    } catch (error) {
      throw refusal(`to rebind ${address}`, error);
    }
    if (bind === undefined || isBoundAs(pci.vfDriver(address), bind)) return;
    if (override !== overrides.at(-1)) log.warn(`${override} has not taken ${address}, which goes to plain ${VFIO}`);
  }
  const taker = bind === VFIO ? VFIO : 'driver of the host';
  throw new Failure(
    `no ${taker} has taken ${address}, which is on ${pci.driver(address) ?? 'no driver'}`,
    SEE_DMESG,
    'driver',
  );
}

/** The caller has made sure that nothing holds them. Without a `vfioDriver`, each goes to the best that the kernel has. */
export async function bindFunctions(
  host: Host,
  gpu: PciAddress,
  functions: readonly PciAddress[],
  bind: Binding | undefined,
  vfioDriver?: string,
): Promise<void> {
  const isDone = (now: VfDriver): boolean =>
    bind !== undefined && isBoundAs(now, bind) && (vfioDriver ?? now.driver) === now.driver;
  const others = functions.filter((each) => !isDone(host.pci.vfDriver(each)));
  if (others.length === 0) return withAutoprobe(host, gpu, undefined, () => Promise.resolve());
  if (bind === VFIO) await loadVfio(host);
  await withAutoprobe(host, gpu, bind, async () => {
    for (const address of others) {
      await rebind(
        host,
        address,
        bind,
        bind !== VFIO ? [''] : vfioDriver ? [vfioDriver] : await vfioDriversFor(host, address),
      );
    }
  });
}

async function writeCount(host: Host, card: Card, count: number): Promise<void> {
  const { pci, driverNotes } = host;
  try {
    await pci.write(card.address, 'sriov_numvfs', String(count));
  } catch (error) {
    if (errorCode(error) === 'ENOENT') {
      driverNotes.write(`${card.address}.no-sriov`, pci.bindingId(card.address));
      const { cause, fix } = withoutSriovSupport(card);
      throw new PermanentFailure(cause, `Try: ${fix}`, 'driver');
    }
    if (errorCode(error) === 'ENOMEM') {
      driverNotes.write(`${card.address}.no-mmio`, pci.bindingId(card.address));
      throw new PermanentFailure(NO_MMIO.cause, NO_MMIO.advice, 'driver');
    }
    const advice = `${SEE_DMESG} SR-IOV must be on in the firmware, and in the driver's options.`;
    throw new Failure(refusal(`${count} for sriov_numvfs`, error).reason, advice, 'driver');
  }
  if (count > 0) driverNotes.remove(`${card.address}.no-mmio`);
  if (Number(pci.read(card.address, 'sriov_numvfs')) !== count) {
    throw new Failure(`the driver took ${count} for sriov_numvfs, but shows another number`, SEE_DMESG, 'driver');
  }
}

export const SRIOV: GpuKind = {
  interface: 'sriov',
  functions: 'any',
  vgpus: 'function',
  matches: (_, card) => card.totalFunctions > 0,
  read: (_, { functions }) => ({
    ready: functions,
    running: functions.map((id) => ({ id, parent: id, type: undefined, name: undefined, params: undefined })),
  }),
  vfMemory: (host, { address, functions }) => functions.map((_, index) => quotaMib(host, address, index)),
  list: () => NO_LISTING,
};

/** From no VFs to `count`, or back. With probing off, the host's driver never has a VF that is meant for a VM. */
export async function writeVfCount(host: Host, card: Card, count: number, bind: Binding | undefined): Promise<void> {
  if (bind === VFIO && count > 0) await loadVfio(host);
  await withAutoprobe(host, card.address, count > 0 ? bind : undefined, () => writeCount(host, card, count));
}
