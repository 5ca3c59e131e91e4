/** Performs the changes to single vGPUs. A mediated one goes through the same operations and scripts as any device. */
import { asRunning } from '../../common/device';
import { failureWhile, takeBack } from '../../common/errors';
import { type AttributeName, isUuid, type VfioId } from '../../common/names';
import { describeVgpu, PARAMS_ATTRIBUTE } from '../../common/vgpu';
import type { NvidiaModes } from '../../gpu/drivers/nvidia/modes';
import { startFunction, stopFunction } from '../../gpu/drivers/nvidia/vfio';
import { noteTypeName } from '../../gpu/inventory';
import { type Gpu, type Mode, type PresentVgpu, typeOf } from '../../gpu/model';
import { placementAttribute } from '../../gpu/observe';
import type { Plan } from '../../gpu/plan/changes';
import { deviceOf, leftAlone, paramsOf, type PlacedVgpu } from '../../gpu/plan/layout';
import { ifKnown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import type { DeviceNote } from '../../sysfs/device-notes';
import { refusal } from '../../sysfs/explain';
import type { Wait } from '../../system/waiting';
import { startDevice, stopDevice } from '../device';
import type { Undo } from '../engine';

/** Each method makes one change, and gives its undo. */
export class VgpuSteps {
  private readonly gpu: Gpu;
  /** The start of the instance of each vGPU that runs, under a driver that does not show it. */
  private readonly placements: Map<VfioId, number | undefined>;

  constructor(
    private readonly host: Host,
    private readonly plan: Plan,
    private readonly modes: NvidiaModes,
  ) {
    this.gpu = plan.gpu;
    this.placements = new Map(
      plan.gpu.vgpus.filter(({ running }) => running).map(({ id, placement }) => [id, ifKnown(placement)]),
    );
  }

  async start(vgpu: PlacedVgpu, placement: number | undefined, force = false): Promise<Undo> {
    await this.bringUp(vgpu, placement, this.plan.layout.mode ?? ifKnown(this.gpu.mode), force);
    return (wait) => this.takeDown(vgpu, force, wait);
  }

  async stop(vgpu: PresentVgpu): Promise<Undo> {
    const { id, type, currentParams, placement } = vgpu;
    const params = ifKnown(currentParams) ?? this.host.sysfs.attribute(id, PARAMS_ATTRIBUTE);
    const asItWas = {
      ...leftAlone(vgpu),
      params,
    };
    const note = { ...this.host.deviceNotes.read(id, type), placement: undefined };
    await this.takeDown(asItWas, false);
    return () => this.bringUp(asItWas, ifKnown(placement), ifKnown(this.gpu.mode), false, note);
  }

  async setParams(vgpu: PlacedVgpu): Promise<Undo> {
    const before = ifKnown(vgpu.from?.currentParams) ?? vgpu.from?.params ?? '';
    const write = (value: string): Promise<void> =>
      this.write(vgpu, PARAMS_ATTRIBUTE, value).catch((error: unknown) => {
        throw failureWhile(`cannot set the parameters of ${vgpu.id}`, error);
      });
    await write(paramsOf(vgpu));
    return () => write(before);
  }

  private async bringUp(
    vgpu: PlacedVgpu,
    placement: number | undefined,
    mode: Mode | undefined,
    force: boolean,
    note: DeviceNote = { owner: vgpu.owner },
  ): Promise<void> {
    const { host, gpu } = this;
    const { id, type } = vgpu;
    const device = deviceOf(vgpu);
    const failed = (error: unknown): never => {
      throw failureWhile(`cannot start ${describeVgpu(vgpu)}`, error);
    };
    if (device) await startDevice(host, device, force, mode === 'mixed');
    else if (!isUuid(id)) {
      const known = typeOf(gpu, type);
      if (known) noteTypeName(host, gpu.model, known);
      await startFunction(host, id, { ...vgpu, params: paramsOf(vgpu) }).catch(failed);
    }
    try {
      const noted = placement === undefined ? undefined : await this.seat(vgpu, placement, mode);
      host.deviceNotes.add(id, type, { ...note, ...(noted !== undefined && { placement: noted }) });
    } catch (error) {
      await takeBack(error, () => host.interrupts.shielded(() => this.takeDown(vgpu, force)));
      failed(error);
    }
  }

  /**
   * The driver seats a new vGPU in the first place that is free, so it may have to be moved to the one that was planned.
   * An older driver neither shows that nor allows it. Under MIG, this then gives where its rule has put the vGPU.
   */
  private async seat(vgpu: PlacedVgpu, placement: number, mode: Mode | undefined): Promise<number | undefined> {
    const attribute = placementAttribute(mode);
    if (attribute === undefined) return undefined;
    const instances = mode === 'mig' ? await this.modes.instances() : [];
    const planned = instances.find(({ start }) => start === placement);
    const [wanted, found] = [String(planned?.id ?? placement), this.host.sysfs.attribute(vgpu.id, attribute)];
    if (found !== undefined) {
      if (found !== wanted) await this.write(vgpu, attribute, wanted);
      return undefined;
    }
    if (!planned) return undefined;
    const taken = [...this.placements.values()];
    const hasRoom = (start: number): boolean =>
      taken.filter((each) => each === start).length < (typeOf(this.gpu, vgpu.type)?.perInstance ?? 1);
    const lowest = instances
      .toSorted((a, b) => a.id - b.id)
      .find(({ profile, start }) => profile === planned.profile && hasRoom(start));
    this.placements.set(vgpu.id, lowest?.start ?? placement);
    return lowest?.start ?? placement;
  }

  private async takeDown(vgpu: PlacedVgpu, force: boolean, wait?: Wait): Promise<void> {
    const { id } = vgpu;
    const device = deviceOf(vgpu);
    if (device) await stopDevice(this.host, asRunning(device), force, { wait });
    else if (!isUuid(id)) {
      await stopFunction(this.host, id, wait).catch((error: unknown) => {
        throw failureWhile(`cannot stop ${describeVgpu(vgpu)}`, error);
      });
    }
    this.placements.delete(id);
  }

  private async write(vgpu: PlacedVgpu, name: AttributeName, value: string): Promise<void> {
    const { id } = vgpu;
    const device = deviceOf(vgpu);
    if (device) return this.host.lifecycle.setAttribute(asRunning(device), { name, value });
    if (isUuid(id)) return;
    await this.host.pci.write(id, name, value).catch((error: unknown) => {
      throw refusal(`the value ${JSON.stringify(value)} for ${name}`, error);
    });
  }
}
