/** Performs the changes to single vGPUs. A mediated one goes through the same operations and scripts as any device. */
import { asRunning } from '../../common/device';
import { failureWhile, takeBack } from '../../common/errors';
import { isUuid } from '../../common/names';
import { describeVgpu, PARAMS_ATTRIBUTE } from '../../common/vgpu';
import { writeVgpuAttribute } from '../../gpu/drivers/attributes';
import type { DriverSession } from '../../gpu/drivers/driver';
import type { Drivers } from '../../gpu/drivers/index';
import { noteTypeName } from '../../gpu/inventory';
import { type Mode, type PresentVgpu, typeOf } from '../../gpu/model';
import { markInstances } from '../../gpu/own-instances';
import type { Plan } from '../../gpu/plan/changes';
import { deviceOf, leftAlone, paramsOf, type PlacedVgpu, storedMode } from '../../gpu/plan/layout';
import { ifKnown } from '../../gpu/unknown';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import { GONE, PENDING } from '../../sysfs/claims';
import type { Wait } from '../../system/waiting';
import { startDevice, stopDevice } from '../device';

/** Each method makes one change, and gives its undo. */
export class VgpuSteps {
  private readonly host: Host;
  private readonly session: DriverSession;

  constructor(
    drivers: Drivers,
    private readonly plan: Plan,
    private readonly force: boolean,
  ) {
    this.host = drivers.host;
    this.session = drivers.of(plan.gpu.model);
  }

  async start(vgpu: PlacedVgpu, placement: number | undefined): Promise<Undo> {
    await this.bringUp(vgpu, placement, this.plan.layout.mode ?? ifKnown(this.plan.gpu.mode));
    return (wait) => this.takeDown(vgpu, wait);
  }

  async stop(vgpu: PresentVgpu): Promise<Undo> {
    const { id, type, currentParams, placement } = vgpu;
    const { gpu } = this.plan;
    const asItWas = { ...leftAlone(vgpu), params: ifKnown(currentParams) };
    const { host, plan } = this;
    const [claim, { token }] = [host.claims.on(id, type), host.deviceNotes.read(id, type)];
    const comesBack = plan.layout.vgpus.some((each) => each.from === vgpu && each.runs);
    const doomed = plan.stages.removals.flatMap((change) =>
      change.action === 'destroy-instance' ? change.instance : [],
    );
    // After a kill, the claim and these marks lead the next release to the instance.
    markInstances(
      host,
      gpu.address,
      doomed.filter(({ start }) => start === placement),
      true,
    );
    await this.takeDown(asItWas);
    if (claim && (comesBack || doomed.length > 0)) {
      host.claims.write({ ...claim, gpu: gpu.address, identity: comesBack ? PENDING : GONE });
    } else host.claims.remove(id);
    return async () => {
      if (claim) host.claims.write({ ...claim, identity: PENDING });
      await this.bringUp(asItWas, ifKnown(placement), ifKnown(gpu.mode) ?? storedMode(gpu));
      host.deviceNotes.add(id, type, { token });
    };
  }

  async setParams(vgpu: PlacedVgpu): Promise<Undo> {
    const before = ifKnown(vgpu.from?.currentParams) ?? vgpu.from?.params ?? '';
    const write = (value: string): Promise<void> =>
      writeVgpuAttribute(this.host, vgpu, PARAMS_ATTRIBUTE, value).catch((error: unknown) => {
        throw failureWhile(`cannot set the parameters of ${vgpu.id}`, error);
      });
    await write(paramsOf(vgpu));
    return () => write(before);
  }

  private async bringUp(vgpu: PlacedVgpu, placement: number | undefined, mode: Mode | undefined): Promise<void> {
    const { host, plan, session } = this;
    const { id, type } = vgpu;
    const device = deviceOf(vgpu);
    const failed = (error: unknown): never => {
      throw failureWhile(`cannot start ${describeVgpu(vgpu)}`, error);
    };
    if (!vgpu.isClaimed) host.claims.remove(id);
    if (device) await startDevice(host, device, this.force, mode === 'mixed' || plan.layout.driverJudgesRoom);
    else if (!isUuid(id)) {
      const known = typeOf(plan.gpu, type);
      if (known) noteTypeName(host, plan.gpu.model, known);
      await session.startVf(id, { ...vgpu, params: paramsOf(vgpu) }).catch(failed);
    }
    try {
      if (placement !== undefined && mode !== undefined) await session.place(plan, vgpu, mode, placement);
      if (vgpu.isClaimed) host.claims.confirm(id);
    } catch (error) {
      await takeBack(error, () => host.interrupts.shielded(() => this.takeDown(vgpu)));
      failed(error);
    }
  }

  private async takeDown(vgpu: PlacedVgpu, wait?: Wait): Promise<void> {
    const device = deviceOf(vgpu);
    if (device) await stopDevice(this.host, asRunning(device), this.force, { wait });
    else if (!isUuid(vgpu.id)) {
      await this.session.stopVf(vgpu.id, wait).catch((error: unknown) => {
        throw failureWhile(`cannot stop ${describeVgpu(vgpu)}`, error);
      });
    }
  }
}
