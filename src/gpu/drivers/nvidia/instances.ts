/** Makes and destroys GPU instances on several GPUs at once, all or nothing. */
import { takeBack } from '../../../common/errors';
import { groupBy, unique } from '../../../common/group';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import { type Instance, isSameInstance, type PresentInstance } from '../../model';
import { ifKnown } from '../../unknown';
import { callSmi, readBack, smiRefusal } from './calls';
import type { NvidiaSmi } from './smi';
import type { Answer } from './tool';

export type InstancesByGpu<Each = Instance> = ReadonlyMap<PciAddress, readonly Each[]>;

/** Leaves out the GPUs for which nothing is left. */
function filtered<Each>(
  all: InstancesByGpu<Each>,
  keeps: (each: Each, address: PciAddress) => boolean,
): InstancesByGpu<Each> {
  const entries = [...all].map(([address, own]) => [address, own.filter((each) => keeps(each, address))] as const);
  return new Map(entries.filter(([, { length }]) => length > 0));
}

function isIn(all: InstancesByGpu): (instance: Instance, address: PciAddress) => boolean {
  return (instance, address) => all.get(address)?.some((other) => isSameInstance(other, instance)) ?? false;
}

/** An id after -gi counts on every GPU of a call, and ids differ between cards. So GPUs share a call only where that hits nothing else. */
function callsByIds(
  chosen: InstancesByGpu<PresentInstance>,
  present: InstancesByGpu<PresentInstance>,
): [PciAddress[], number[]][] {
  const idsOf = (addresses: readonly PciAddress[]): number[] =>
    unique(addresses.flatMap((each) => chosen.get(each) ?? []).map(({ id }) => id));
  const isSafe = (addresses: readonly PciAddress[]): boolean =>
    addresses.every((address) =>
      present.get(address)?.every((each) => isIn(chosen)(each, address) || !idsOf(addresses).includes(each.id)),
    );
  const groups: PciAddress[][] = [];
  for (const address of chosen.keys()) {
    if (!groups.find((group) => isSafe([...group, address]))?.push(address)) groups.push([address]);
  }
  return groups.map((group) => [group, idsOf(group)]);
}

export class GpuInstances {
  constructor(
    private readonly host: Host,
    private readonly smi: NvidiaSmi,
  ) {}

  /** As last read. */
  present(addresses: Iterable<PciAddress>): Promise<InstancesByGpu<PresentInstance>> {
    return readBack(this.host, () => this.smi.readInstances([...addresses]));
  }

  /** Each with its compute instance. The tool stops halfway through a list, so what it has made by then is destroyed again. */
  async create(wanted: InstancesByGpu): Promise<void> {
    const isPresent = isIn(await this.present(wanted.keys()));
    const missing = filtered(wanted, (each, address) => !isPresent(each, address));
    const listOf = (address: PciAddress): string =>
      missing
        .get(address)
        ?.map(({ profile, start }) => `${profile}:${start}`)
        .join() ?? '';
    let answer: Answer | undefined;
    for (const [list, addresses] of groupBy(missing.keys(), listOf)) {
      if ((answer?.status ?? 0) === 0) answer = await callSmi(this.host, addresses, 'mig', '-cgi', list, '-C');
    }
    if (!answer) return;
    const { status } = answer;
    const made = filtered(await this.readAfter(answer, missing, 'change'), isIn(missing));
    const isWhole = isIn(filtered(made, ({ hasCompute }) => ifKnown(hasCompute) ?? status === 0));
    if (filtered(missing, (each, address) => !isWhole(each, address)).size === 0) return;
    const failure = smiRefusal(answer, '`nvidia-smi mig -lgi` shows the instances that there are.');
    await takeBack(failure, () => this.remove(made));
    throw failure;
  }

  /** Their vGPUs must have gone first, or the driver may leave those orphaned. */
  async destroy(unwanted: InstancesByGpu): Promise<void> {
    const before = filtered(await this.present(unwanted.keys()), isIn(unwanted));
    try {
      await this.remove(before);
    } catch (error) {
      await takeBack(error, async () => {
        await readBack(this.host, () => this.smi.readInstances([...before.keys()], 'change'));
        await this.create(before);
        await this.setCompute(
          filtered(before, ({ hasCompute }) => hasCompute === true),
          true,
        );
      });
      throw error;
    }
  }

  setCompute(instances: InstancesByGpu, on: boolean): Promise<void> {
    const differs = (each: PresentInstance, address: PciAddress): boolean =>
      isIn(instances)(each, address) && each.hasCompute !== on;
    return this.changeByIds(
      [...instances.keys()],
      differs,
      [on ? '-cci' : '-dci'],
      '`nvidia-smi mig -lci` shows the compute instances.',
    );
  }

  private remove(instances: InstancesByGpu<PresentInstance>): Promise<void> {
    const verbs = filtered(instances, ({ hasCompute }) => hasCompute !== false).size > 0 ? ['-dci', '-dgi'] : ['-dgi'];
    return this.changeByIds(
      [...instances.keys()],
      isIn(instances),
      verbs,
      'A vGPU or a program may still be using the instance.',
    );
  }

  /** Calls each verb on the instances that are `isDue`, after which none may be. */
  private async changeByIds(
    addresses: readonly PciAddress[],
    isDue: (each: PresentInstance, address: PciAddress) => boolean,
    verbs: readonly string[],
    advice: string,
  ): Promise<void> {
    const present = await this.present(addresses);
    const due = filtered(present, isDue);
    let answer: Answer | undefined;
    for (const [group, ids] of callsByIds(due, present)) {
      for (const verb of verbs) answer = await callSmi(this.host, group, 'mig', verb, '-gi', ids.join());
    }
    if (!answer) return;
    const left = filtered(await this.readAfter(answer, due, verbs.includes('-dgi') ? 'destruction' : 'change'), isDue);
    if (left.size > 0 && due.size === 1) throw smiRefusal(answer, advice);
    // The tool may have stopped at an id that one of the GPUs lacks.
    for (const address of left.keys()) await this.changeByIds([address], isDue, verbs, advice);
  }

  private readAfter(
    answer: Answer,
    changed: InstancesByGpu,
    after: 'change' | 'destruction',
  ): Promise<InstancesByGpu<PresentInstance>> {
    return readBack(this.host, () => this.smi.readInstances([...changed.keys()], after), answer);
  }
}
