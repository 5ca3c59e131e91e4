/** Whether all that should come up at boot has. It only looks. */
import { describeDevice } from '../common/device';
import { Failure } from '../common/errors';
import type { PciAddress } from '../common/names';
import { isReadable } from '../config/stored-file';
import { Inventory } from '../gpu/inventory';
import { hasDroppedType, type ObservedGpu } from '../gpu/model';
import { observeWithoutTools } from '../gpu/observe';
import { changesIn, problemsOf } from '../gpu/plan/changes';
import { fileOmitsMig, isOtherModel } from '../gpu/plan/layout';
import { asFailure, isPermanent } from '../gpu/plan/problems';
import { isStored, planRestore } from '../gpu/plan/stored';
import type { Host } from '../host/host';
import { observeForReport } from './gpu/listing';
import { stoppedGpuOf } from './gpu/lookup';

/** What has once been seen up stays so, since it may have been stopped on purpose. */
export class BootWatch {
  /** Whether any GPU has a file that may yet be restored. */
  readonly hasGpus: boolean;
  private readonly faults = new Map<PciAddress, Failure[]>();
  /** Those that sysfs does not yet show to be up. */
  private down: PciAddress[];
  /** Those whose mode is yet to be confirmed. */
  private unconfirmed: PciAddress[];
  private devices;

  constructor(private readonly host: Host) {
    const gpus = observeWithoutTools(
      host,
      new Inventory(host).gpus().filter((entry) => isStored(entry) && !entry.isStopped),
    );
    // Nothing will be started for these, so there is nothing to wait for.
    const isUntouched = (gpu: ObservedGpu): boolean => gpu.file?.fault !== undefined || isOtherModel(gpu);
    const excused = new Set(gpus.filter(isUntouched).flatMap(({ vgpus }) => vgpus.map(({ id }) => id)));
    const withFiles = gpus.filter((gpu) => gpu.file && !isUntouched(gpu));
    this.hasGpus = withFiles.length > 0;
    this.down = withFiles.map(({ address }) => address);
    this.unconfirmed = withFiles.filter(({ features }) => features.hasModes).map(({ address }) => address);
    for (const gpu of gpus) {
      if (!withFiles.includes(gpu)) this.faults.set(gpu.address, this.lastingFaults(gpu, ['file', 'model']));
    }
    this.devices = host.config
      .find()
      .filter(isReadable)
      .filter(({ uuid, definition }) => definition.start === 'auto' && !excused.has(uuid));
  }

  /** What no waiting can mend. */
  get lasting(): Failure[] {
    return [...this.faults.values()].flat();
  }

  async stillDown(): Promise<Failure[]> {
    const { host } = this;
    const inventory = new Inventory(host);
    const pendingAmong = (gpus: readonly ObservedGpu[], trustsSysfs: boolean): PciAddress[] =>
      gpus.filter((gpu) => this.isPending(gpu, trustsSysfs)).map(({ address }) => address);
    this.down = pendingAmong(
      observeWithoutTools(
        host,
        this.down.map((address) => inventory.at(address)),
      ),
      true,
    );
    // A UUID runs only once, so it is up under whichever parent it runs.
    this.devices = this.devices
      .filter(({ uuid }) => !host.sysfs.running(uuid) || host.unfinished.has(uuid))
      .filter(({ parent }) => !stoppedGpuOf(host, parent));
    // A question to the vendor's tool can make the enabling of VFs fail, so none is put while any GPU may still need that.
    const asksTheTool = this.down.length === 0 && this.devices.length === 0;
    if (asksTheTool) {
      this.unconfirmed = pendingAmong(
        await observeForReport(
          host,
          this.unconfirmed.map((address) => inventory.at(address)),
        ),
        false,
      );
    }
    const gpus = asksTheTool ? this.unconfirmed : this.down;
    return [...gpus.map((address) => `the GPU ${address}`), ...this.devices.map(describeDevice)].map(
      (name) => new Failure(name),
    );
  }

  private lastingFaults(gpu: ObservedGpu, kinds: readonly string[]): Failure[] {
    return planRestore(gpu)
      .problems.filter(({ cause }) => kinds.includes(cause))
      .map(({ reason, ...rest }) =>
        asFailure({ ...rest, reason: reason.includes(gpu.address) ? reason : `${gpu.address}: ${reason}` }),
      );
  }

  private isPending(gpu: ObservedGpu, trustsSysfs: boolean): boolean {
    if (gpu.isStopped) {
      this.faults.delete(gpu.address);
      return false;
    }
    const planned = planRestore(gpu);
    this.faults.set(gpu.address, this.lastingFaults(gpu, ['file', 'model', 'conflict']));
    const hopeless = gpu.vgpus.filter((vgpu) => vgpu.definition && hasDroppedType(gpu, vgpu));
    this.devices = this.devices.filter(
      ({ uuid, parent }) => !hopeless.some((each) => each.id === uuid && each.parent === parent),
    );
    const isBlind = problemsOf(planned, 'needs-tool').length > 0 && !trustsSysfs;
    // Under MIG, sound functions list no types, so only the tool can tell whether such a pool is up.
    const isForTheTool = trustsSysfs && fileOmitsMig(gpu) && gpu.ready.length > 0;
    const refusals = problemsOf(planned, 'refused').filter(({ cause }) => !(isForTheTool && cause === 'obstacle'));
    return isBlind || changesIn(planned).length > 0 || !refusals.every(isPermanent);
  }
}
