/** Changes of mode and of MIG instances. nvidia-smi's exit status proves nothing, so each is read back. */
import { Failure, PartlyDone, PermanentFailure, takeBack } from '../../../common/errors';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import { retrying } from '../../../host/retry';
import { type Instance, isSameInstance, type PresentInstance } from '../../model';
import { ifKnown, isUnknown, type OrUnknown } from '../../unknown';
import type { NvidiaSmi, ToolFacts } from './smi';
import { type Answer, callTool } from './tool';

const READ_BACK_SECONDS = 2;
const IN_USE = 19;
const NOT_ROOT = 4;

function refused({ account, advice, status }: Answer, otherwise: string): Failure {
  if (status === NOT_ROOT) return new PermanentFailure(account, 'Run this command as root.');
  return status === undefined ? new PermanentFailure(account, advice) : new Failure(account, otherwise);
}

function isAt(instance: Instance, others: readonly Instance[]): boolean {
  return others.some((other) => isSameInstance(other, instance));
}

export type MigResult = { readonly kind: 'done' | 'pending' } | { readonly kind: 'in-use'; readonly failure: Failure };

/** No signal comes between a change and its reading back, or the change could not be undone. */
export class NvidiaModes {
  constructor(
    private readonly host: Host,
    private readonly smi: NvidiaSmi,
    private readonly address: PciAddress,
  ) {}

  async setMixed(on: boolean): Promise<void> {
    const answer = await this.change('vgpu', '-shm', on ? '1' : '0');
    const { mode } = await this.readState(answer);
    if ((mode === 'mixed') === on) return;
    throw refused(answer, 'The GPU must run no vGPU, and it and its driver must support mixed sizes.');
  }

  async setMig(on: boolean): Promise<MigResult> {
    const answer = await this.change('-mig', on ? '1' : '0');
    const { mode, migAfterReset } = await this.readState(answer);
    if (migAfterReset === on || ((mode === 'mig') === on && isUnknown(migAfterReset))) {
      return { kind: (mode === 'mig') === on ? 'done' : 'pending' };
    }
    const failure = refused(answer, 'Nothing may have the GPU open, and it must support MIG.');
    if (answer.status === IN_USE) return { kind: 'in-use', failure };
    throw failure;
  }

  /** Those that are there, as last read. */
  async instances(afresh = false): Promise<readonly PresentInstance[]> {
    return this.readBack(() => this.smi.readInstances(this.address, afresh));
  }

  /** Each with its compute instance. The tool stops halfway through a list, so this makes it all or nothing. */
  async create(wanted: readonly Instance[]): Promise<void> {
    const before = await this.instances();
    const missing = wanted.filter((instance) => !isAt(instance, before));
    if (missing.length === 0) return;
    const answer = await this.change(
      'mig',
      '-cgi',
      missing.map(({ profile, start }) => `${profile}:${start}`).join(),
      '-C',
    );
    const made = (await this.afterChange(answer)).filter((instance) => isAt(instance, missing));
    if (made.length === missing.length && made.every(({ hasCompute }) => ifKnown(hasCompute) ?? answer.status === 0))
      return;
    const failure = refused(answer, '`nvidia-smi mig -lgi` shows the instances that there are.');
    await takeBack(failure, () => this.remove(made));
    throw failure;
  }

  /** All or nothing. Their vGPUs must have gone first, or the driver may leave those orphaned. */
  async destroy(unwanted: readonly Instance[]): Promise<void> {
    const present = (await this.instances()).filter((instance) => isAt(instance, unwanted));
    try {
      await this.remove(present);
    } catch (error) {
      await takeBack(error, async () => {
        await this.create(present);
        await this.setCompute(
          present.filter(({ hasCompute }) => hasCompute === true),
          true,
        );
      });
      throw error;
    }
  }

  async setCompute(instances: readonly Instance[], on: boolean): Promise<void> {
    const differs = (each: PresentInstance): boolean => isAt(each, instances) && each.hasCompute !== on;
    const ids = (await this.instances()).filter(differs).map(({ id }) => id);
    if (ids.length === 0) return;
    const answer = await this.change('mig', on ? '-cci' : '-dci', '-gi', ids.join());
    if ((await this.afterChange(answer)).some(differs)) {
      throw refused(answer, '`nvidia-smi mig -lci` shows the compute instances.');
    }
  }

  private async remove(instances: readonly PresentInstance[]): Promise<void> {
    if (instances.length === 0) return;
    const ids = instances.map(({ id }) => id).join();
    if (instances.some(({ hasCompute }) => hasCompute !== false)) await this.change('mig', '-dci', '-gi', ids);
    const answer = await this.change('mig', '-dgi', '-gi', ids);
    if ((await this.afterChange(answer)).some((instance) => isAt(instance, instances))) {
      throw refused(answer, 'A vGPU or a program may still be using the instance.');
    }
  }

  /** Without -i, a change would hit every GPU. */
  private change(...args: string[]): Promise<Answer> {
    return callTool(this.host, 'nvidia-smi', [...args, '-i', this.address]);
  }

  private readState(answer: Answer): Promise<ToolFacts> {
    return this.judging(answer, () =>
      this.readBack(async () => {
        const facts = await this.smi.readState(this.address);
        return isUnknown(facts.mode) ? facts.mode : facts;
      }),
    );
  }

  private afterChange(answer: Answer): Promise<readonly PresentInstance[]> {
    return this.judging(answer, () => this.instances(true));
  }

  private async judging<Result>(answer: Answer, read: () => Promise<Result>): Promise<Result> {
    try {
      return await read();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      if (answer.status !== 0 && answer.status !== undefined) {
        throw refused(answer, '`nvidia-smi -q` shows the state of the GPU.');
      }
      throw new PartlyDone(
        `${answer.account}, and its effect is unknown: ${error.reason}`,
        '`mdevctl gpu list` shows the GPU.',
      );
    }
  }

  private async readBack<Value>(read: () => Promise<OrUnknown<Value>>): Promise<Value> {
    let value = await this.host.interrupts.shielded(read);
    const attempt = async (): Promise<Failure[]> => {
      if (isUnknown(value)) value = await read();
      return isUnknown(value) ? [new Failure(value.unknown)] : [];
    };
    await this.host.interrupts.shielded(() => retrying(this.host, READ_BACK_SECONDS, attempt));
    if (isUnknown(value)) throw new Failure(value.unknown);
    return value;
  }
}
