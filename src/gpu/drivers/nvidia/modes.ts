/** Changes the mode of several GPUs at once, all or nothing. */
import { type Failure, Postponed, takeBack } from '../../../common/errors';
import type { PciAddress } from '../../../common/names';
import { someOf } from '../../../common/text';
import type { Host } from '../../../host/host';
import type { Undo } from '../../../host/retry';
import type { Gpu } from '../../model';
import { storedMode } from '../../plan/layout';
import { ifKnown } from '../../unknown';
import { callSmi, readBack, smiRefusal } from './calls';
import type { NvidiaSmi } from './smi';
import type { Answer } from './tool';

const IN_USE = 19;

interface MigOutcome {
  readonly answer: Answer;
  /** The GPUs on which the change waits for a reboot. */
  readonly pending: readonly PciAddress[];
  readonly refused: readonly PciAddress[];
}

export class NvidiaModes {
  /** `withoutVfs` takes the VFs of some GPUs away for the length of some work. */
  constructor(
    private readonly host: Host,
    private readonly smi: NvidiaSmi,
    private readonly withoutVfs: <Result>(
      addresses: readonly PciAddress[],
      work: () => Promise<Result>,
    ) => Promise<Result>,
  ) {}

  async setMixed(addresses: readonly PciAddress[], on: boolean): Promise<void> {
    const answer = await callSmi(this.host, addresses, 'vgpu', '-shm', on ? '1' : '0');
    const states = await readBack(this.host, () => this.smi.readStates(addresses), answer);
    const changed = addresses.filter((address) => (states.get(address)?.mode === 'mixed') === on);
    if (changed.length === addresses.length) return;
    const failure = smiRefusal(answer, 'The GPU must run no vGPU, and it and its driver must support mixed sizes.');
    if (changed.length > 0) await takeBack(failure, () => this.setMixed(changed, !on));
    throw failure;
  }

  async setMig(gpus: readonly Gpu[], on: boolean): Promise<Undo> {
    const { answer, pending, refused } = await this.switchMig(
      gpus.map(({ address }) => address),
      on,
    );
    // A pending change would take the mode away from a layout that is stored for the old one, at the next boot.
    const needsOldMode = (gpu: Gpu): boolean => storedMode(gpu) !== undefined && (storedMode(gpu) === 'mig') !== on;
    const mayStayPending = (gpu: Gpu): boolean =>
      refused.length === 0 && pending.includes(gpu.address) && !needsOldMode(gpu);
    const changed = gpus.filter(
      (gpu) => (gpu.mode === 'mig') !== on && !refused.includes(gpu.address) && !mayStayPending(gpu),
    );
    const undo = async (): Promise<void> => {
      const back =
        changed.length > 0
          ? await this.switchMig(
              changed.map(({ address }) => address),
              !on,
            )
          : undefined;
      if (back?.refused.length) throw smiRefusal(back.answer, 'Nothing may have the GPU open.');
      if (back?.pending.length) throw new Postponed('the change back is pending until a reboot');
    };
    if (pending.length + refused.length === 0) return undo;
    const cancelled = changed.find(({ address }) => pending.includes(address))?.address;
    const failure =
      refused.length > 0
        ? smiRefusal(answer, 'Nothing may have the GPU open, and it must support MIG.')
        : postponed(pending, cancelled, on);
    await takeBack(failure, undo);
    throw failure;
  }

  /** Some cards refuse the change while they have VFs, which then go for a moment. */
  private async switchMig(addresses: readonly PciAddress[], on: boolean): Promise<MigOutcome> {
    const first = await this.tryMig(addresses, on);
    const withVfs = first.refused.filter((address) => this.host.pci.card(address)?.functions.length);
    if (first.answer.status !== IN_USE || withVfs.length === 0) return first;
    const second = await this.withoutVfs(withVfs, () => this.tryMig(first.refused, on));
    return { ...second, pending: [...first.pending, ...second.pending] };
  }

  private async tryMig(addresses: readonly PciAddress[], on: boolean): Promise<MigOutcome> {
    const answer = await callSmi(this.host, addresses, '-mig', on ? '1' : '0');
    const states = await readBack(this.host, () => this.smi.readStates(addresses), answer);
    const isNow = (address: PciAddress): boolean => (states.get(address)?.mode === 'mig') === on;
    const isAfterReset = (address: PciAddress): boolean =>
      (ifKnown(states.get(address)?.migAfterReset) ?? states.get(address)?.mode === 'mig') === on;
    return {
      answer,
      pending: addresses.filter((address) => isAfterReset(address) && !isNow(address)),
      refused: addresses.filter((address) => !isAfterReset(address)),
    };
  }
}

function postponed(pending: readonly PciAddress[], cancelled: PciAddress | undefined, on: boolean): Failure {
  const reason = `the driver has left the change of MIG mode on ${someOf(pending)} pending`;
  if (!cancelled) {
    return new Postponed(reason, `A reboot will turn MIG ${on ? 'on' : 'off'}. Run this command again then.`, 'driver');
  }
  return new Postponed(
    `${reason}. That was cancelled, so that the next boot can restore what is stored`,
    `To change the mode, run \`mdevctl gpu clear -p ${cancelled}\` and then this command, reboot, and run this command again.`,
    'driver',
  );
}
