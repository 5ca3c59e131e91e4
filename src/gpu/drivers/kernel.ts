/** The driver of GPUs that need no vendor's tool: Intel's GVT-g, and Intel's and AMD's SR-IOV. */
import { Failure, takeBack } from '../../common/errors';
import { groupBy } from '../../common/group';
import { UNDO_SECONDS } from '../../common/limits';
import type { PciAddress } from '../../common/names';
import { hasSettings, type SettingValues } from '../../common/settings';
import { type Binding, BINDINGS, isBoundAs } from '../../common/vgpu';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import { type Card, isMadeBy } from '../../sysfs/pci';
import { type Gpu, mayBeHeld, type Vfs } from '../model';
import type { SettingFacts } from '../settings';
import type { DriverSession, GpuDriver, GpuPatience, Task, ToolFacts } from './driver';
import { KERNEL_ASSUMPTIONS } from './kernel-assumptions';
import { MDEV, MDEV_PER_FUNCTION } from './mdev';
import { KERNEL_REASONS, obstaclesAmong } from './obstacles';
import { bindFunctions, ONLY_SRIOV, SRIOV, writeVfCount } from './sriov';
import { changeVfCount, refuseIfHeld, switchVfs } from './vfs';
import { type Snapshot, XeProfiles } from './xe';

const ONLY_NVIDIA = "That is a feature of NVIDIA's GPUs.";

const FACTS: ToolFacts = {
  ...{ driverVersion: null, hasEcc: null },
  ...{ name: null, mode: null, canMix: false, canMig: false, canPlace: false, migAfterReset: false },
  ...{ profiles: [], instances: [], catalogue: { unknown: 'its driver lists no types' } },
};

function noTypes(address: PciAddress): Promise<never> {
  return Promise.reject(new Failure(`${address} takes no type`));
}

/** VFs that were all for VMs must not come back on the host's driver first. */
function bindingOfAll({ bindings }: Vfs): Binding | undefined {
  return bindings.length > 0 && bindings.every(({ isVfio }) => isVfio) ? 'vfio-pci' : undefined;
}

function settingsOf(host: Host, card: Card): SettingFacts {
  return new XeProfiles(host, card.address).facts(card);
}

interface KernelMemento {
  readonly vfs: Pick<Vfs, 'enabled' | 'bindings'>;
  readonly profiles: Snapshot;
}

class KernelSession implements DriverSession {
  readonly sharedActions = [];
  readonly ask = (): Promise<void> => Promise.resolve();
  readonly factsOf = (): ToolFacts => FACTS;
  readonly askSettings = (): Promise<boolean> => Promise.resolve(false);
  readonly settingsOf = (card: Card): SettingFacts => settingsOf(this.host, card);
  readonly forget = (): void => undefined;
  readonly awaitTool = (): Promise<void> => Promise.resolve();
  readonly whyLeftAlone = (): undefined => undefined;
  readonly startVf = noTypes;
  readonly stopVf = noTypes;
  readonly place = (): Promise<void> => Promise.resolve();

  constructor(
    private readonly host: Host,
    private readonly patience: GpuPatience,
  ) {}

  async perform([
    {
      plan,
      changes: [change],
    },
  ]: readonly [Task, ...Task[]]): Promise<Undo | undefined> {
    const { gpu, layout } = plan;
    if (change.action === 'bind') return this.bind(gpu, change.bind);
    if (change.action === 'tune') return new XeProfiles(this.host, gpu.address).tune(change.tuning);
    if (change.action !== 'enable' && change.action !== 'resize' && change.action !== 'disable') {
      throw new Failure(`the driver of ${gpu.address} has no way to ${change.action}`);
    }
    const { host } = this;
    const { address, vfs } = gpu;
    const { count, settings } = 'count' in change ? change : { count: 0, settings: {} };
    const snapshot = new XeProfiles(host, address).snapshot();
    await changeVfCount(host, address, count, async () => {
      await this.switchVfs(address, 0);
      try {
        await this.enable(gpu, count, layout.bind, settings);
      } catch (error) {
        await takeBack(error, () => host.interrupts.shielded(() => this.restoreVfs(gpu, snapshot)));
        throw error;
      }
    });
    // VFs that were enabled stay, unless they have settings that are not stored.
    if (change.action === 'enable' && !hasSettings(settings)) return undefined;
    return () => changeVfCount(host, address, vfs.enabled.length, () => this.restoreVfs(gpu, snapshot));
  }

  mementoOf({ address, vfs: { enabled, bindings } }: Gpu): KernelMemento {
    return { vfs: { enabled, bindings }, profiles: new XeProfiles(this.host, address).snapshot() };
  }

  /** Only a change of their profiles makes the VFs go and come back. */
  reinstate(gpu: Gpu, { vfs, profiles }: KernelMemento): Promise<void> {
    const before = { ...gpu, vfs: { ...gpu.vfs, ...vfs } };
    if (JSON.stringify(this.mementoOf(gpu).profiles) === JSON.stringify(profiles)) return this.restoreBindings(before);
    refuseIfHeld(this.host, `give the functions of ${gpu.address} their settings back`, gpu.vfs.enabled);
    return this.restoreVfs(before, profiles);
  }

  /** The kernel changes the number only by way of 0. A failed enabling clears the VFs' memory, so each try begins with `prepare`. */
  private switchVfs(
    address: PciAddress,
    count: number,
    bind?: Binding,
    prepare?: () => Promise<void>,
    seconds = this.patience.toolSeconds,
  ): Promise<void> {
    return switchVfs(this.host, address, seconds, async (card) => {
      const hasVfs = card.functions.length > 0;
      if (!hasVfs) await prepare?.();
      // Someone else may have done it meanwhile.
      if (hasVfs !== count > 0) await writeVfCount(this.host, card, count, bind);
    });
  }

  /** VFs that only restart go back to their drivers, where no binding is stored. */
  private async enable(gpu: Gpu, count: number, bind: Binding | undefined, settings: SettingValues): Promise<void> {
    const { host } = this;
    const { address, vfs } = gpu;
    const profiles = new XeProfiles(host, address);
    const keepsDrivers = bind === undefined && count === vfs.enabled.length;
    const provision = (): Promise<void> => profiles.provision(count, settings);
    await provision();
    await this.switchVfs(address, count, keepsDrivers ? bindingOfAll(vfs) : bind, provision);
    const functions = host.pci.card(address)?.functions ?? [];
    profiles.warnOfVfsWithoutMemory(functions);
    if (keepsDrivers) await this.restoreBindings(gpu);
    else if (bind !== undefined) await bindFunctions(host, address, functions, bind);
  }

  private async restoreVfs(gpu: Gpu, snapshot: Snapshot): Promise<void> {
    const { address, vfs } = gpu;
    const profiles = new XeProfiles(this.host, address);
    await this.switchVfs(address, 0);
    await this.switchVfs(
      address,
      vfs.enabled.length,
      bindingOfAll(vfs),
      () => profiles.restoreQuotas(snapshot),
      UNDO_SECONDS,
    );
    await profiles.restoreScheduling(snapshot);
    await this.restoreBindings(gpu);
  }

  private async bind(gpu: Gpu, bind: Binding): Promise<Undo> {
    const { host } = this;
    const isOnLoan = (id: string): boolean => gpu.vgpus.some((vgpu) => vgpu.id === id && mayBeHeld(vgpu));
    const others = gpu.vfs.enabled.filter((each) => !isBoundAs(host.pci.vfDriver(each), bind) && !isOnLoan(each));
    refuseIfHeld(host, `bind the functions of ${gpu.address} anew`, others);
    try {
      await bindFunctions(host, gpu.address, others, bind);
    } catch (error) {
      await takeBack(error, () => this.restoreBindings(gpu));
      throw error;
    }
    return () => this.restoreBindings(gpu);
  }

  private async restoreBindings({ address, vfs }: Gpu): Promise<void> {
    const { host } = this;
    const addressesOf = (bindings: Vfs['bindings']): PciAddress[] => bindings.map((each) => each.address);
    const changed = vfs.bindings.filter((each) => (host.pci.driver(each.address) ?? null) !== each.driver);
    refuseIfHeld(host, `bind the functions of ${address} as they were`, addressesOf(changed));
    const byDriver = groupBy(changed, ({ driver }) => driver);
    for (const [driver, group] of byDriver) {
      const bind = BINDINGS.find((each) => isBoundAs(group[0], each));
      await bindFunctions(host, address, addressesOf(group), bind, (group[0].isVfio && driver) || undefined);
    }
  }
}

export const KERNEL_DRIVER: GpuDriver = {
  features: {
    ...{ tool: null, hasModes: false, hasParams: false, placementParam: null, typePrefix: '' },
    whatHas: { mixed: ONLY_NVIDIA, mig: ONLY_NVIDIA, params: ONLY_NVIDIA, bind: ONLY_SRIOV },
  },
  kinds: [MDEV_PER_FUNCTION, MDEV, SRIOV],
  unasked: FACTS,
  hasGpuInstance: () => false,
  isBusy: () => false,
  completeCatalogue: (_, types) => types,
  placementOf: () => ({ unknown: 'its driver has no placements' }),
  settingsOf,
  findObstacles(evidence) {
    const { card, gpu } = evidence;
    const offersNothing = gpu.division ? gpu.ready.length === 0 : isMadeBy(card, 'intel') || isMadeBy(card, 'amd');
    return offersNothing ? obstaclesAmong(KERNEL_REASONS, evidence) : [];
  },
  assumptions: KERNEL_ASSUMPTIONS,
  connect: (host, patience) => new KernelSession(host, patience),
};
