/** NVIDIA's vGPU scheduler. The tool refuses some changes with status 0, and shows the time slice only while a VM runs. */
import { takeBack } from '../../../common/errors';
import { groupBy } from '../../../common/group';
import { QUERY_SECONDS } from '../../../common/limits';
import type { PciAddress } from '../../../common/names';
import type { Host } from '../../../host/host';
import type { Undo } from '../../../host/retry';
import type { Exclusion, SettingFacts, Tuning } from '../../settings';
import { isUnknown, type OrUnknown, type Unknown } from '../../unknown';
import { readSettingNote, type SettingNote, writeSettingNote } from '../setting-notes';
import { callSmi, readBack, smiRefusal } from './calls';
import {
  NS_PER_MS,
  parseSchedulers,
  parseSliceLimits,
  POLICIES,
  type Policy,
  type SliceLimits,
} from './scheduler-text';
import { callTool } from './tool';

interface Scheduler {
  readonly policy: Policy;
  /** Null if it adapts, or if someone else has set it and no VM runs to show it. */
  readonly sliceMs: number | null;
}

export interface SchedulerMemento {
  readonly scheduler: Scheduler;
  readonly note: SettingNote;
}

type Schedulers = ReadonlyMap<PciAddress, Scheduler>;

const BEST_EFFORT: Scheduler = { policy: 'best-effort', sliceMs: null };
const NOT_UNDER_MIG = 'Under MIG, each instance has its own share of the GPU.';

const EXCLUSIONS: readonly Exclusion[] = [
  { key: 'scheduler', beside: 'mig', advice: NOT_UNDER_MIG },
  { key: 'time_slice_ms', beside: 'mig', advice: NOT_UNDER_MIG },
  { key: 'scheduler', value: 'fixed-share', beside: 'mixed', advice: 'Give --scheduler equal-share, or --one-size.' },
  {
    key: 'time_slice_ms',
    beside: ['scheduler', 'best-effort'],
    advice: 'Give --scheduler equal-share or fixed-share too.',
  },
];

/** `scheduler` is null under MIG. */
export function schedulerFacts(
  scheduler: OrUnknown<Scheduler> | null,
  range: OrUnknown<SliceLimits>,
  isOurs = false,
): SettingFacts {
  const common = { changes: 'without-vgpus', isOurs } as const;
  const isKnown = scheduler !== null && !isUnknown(scheduler);
  return {
    has: {
      scheduler: { ...common, value: isKnown ? scheduler.policy : scheduler },
      time_slice_ms: { ...common, value: isKnown ? scheduler.sliceMs : scheduler, range },
    },
    exclusions: EXCLUSIONS,
    memory: null,
  };
}

function argumentsFor({ policy, sliceMs }: Scheduler): string[] {
  const slice = sliceMs === null ? [] : ['-a', '0', '-ts', String(Math.round(sliceMs * NS_PER_MS))];
  // With anything between these two words, -p would start a monitor that never ends.
  return ['vgpu', 'set-scheduler-state', '-p', String(POLICIES.indexOf(policy) + 1), ...slice];
}

function isSame(a: Scheduler | undefined, b: Scheduler): boolean {
  return a?.policy === b.policy && a.sliceMs === b.sliceMs;
}

/** It serves one command. A GPU's note has the driver's `own` policy, and the `policy` and the `slice` that we last set. */
export class NvidiaScheduler {
  private readonly states = new Map<PciAddress, OrUnknown<Scheduler>>();
  private readonly limits = new Map<PciAddress, OrUnknown<SliceLimits>>();

  constructor(private readonly host: Host) {}

  /** Without an address, for all GPUs. */
  forget(address?: PciAddress): void {
    if (address) this.states.delete(address);
    else this.states.clear();
  }

  /** The tool stops at a GPU in MIG, so the caller leaves those out. Returns whether there was anything to ask. */
  async ask(addresses: readonly PciAddress[], withLimits: readonly PciAddress[]): Promise<boolean> {
    const forStates = addresses.filter((address) => !this.states.has(address));
    const forLimits = withLimits.filter((address) => !this.limits.has(address)).sort();
    if (forStates.length > 0) await this.askStates(forStates);
    if (forLimits.length > 0) {
      const { text, unknown } = await this.query('-sc', forLimits);
      const limits = parseSliceLimits(text);
      for (const [index, address] of forLimits.entries()) {
        this.limits.set(address, (limits.length === forLimits.length ? limits[index] : undefined) ?? unknown);
      }
    }
    return forStates.length + forLimits.length > 0;
  }

  factsOf(address: PciAddress, isMig: boolean, unasked: Unknown): SettingFacts {
    const isOurs = !isMig && readSettingNote(this.host, address).own !== undefined;
    return schedulerFacts(
      isMig ? null : (this.states.get(address) ?? unasked),
      this.limits.get(address) ?? unasked,
      isOurs,
    );
  }

  /** All or nothing. */
  async tune(tunings: ReadonlyMap<PciAddress, Tuning>): Promise<Undo> {
    const { host } = this;
    const addresses = [...tunings.keys()];
    const before = await readBack(host, () => this.read(addresses));
    const notes = new Map(addresses.map((address) => [address, readSettingNote(host, address)]));
    const wanted = [...before].map(([address, now]): [PciAddress, Scheduler] => {
      const { values, givenBack = [] } = tunings.get(address) ?? {};
      const own = POLICIES.find((each) => each === notes.get(address)?.own) ?? now.policy;
      writeSettingNote(host, address, { ...notes.get(address), own });
      if (givenBack.length > 0) return [address, { policy: own, sliceMs: null }];
      return [address, { policy: values?.scheduler ?? now.policy, sliceMs: values?.time_slice_ms ?? null }];
    });
    const undo = async (): Promise<void> => {
      await readBack(host, () => this.read(addresses));
      await this.set(before);
      for (const [address, note] of notes) writeSettingNote(host, address, note);
    };
    try {
      await this.set(new Map(wanted));
    } catch (error) {
      await takeBack(error, undo);
      throw error;
    }
    for (const [address, { givenBack }] of tunings) if (givenBack.length > 0) writeSettingNote(host, address, {});
    return undo;
  }

  /** Null if the scheduler is not known, as under MIG. */
  mementoOf(address: PciAddress): SchedulerMemento | null {
    const scheduler = this.known(address);
    return scheduler ? { scheduler, note: readSettingNote(this.host, address) } : null;
  }

  async reinstate(address: PciAddress, { scheduler, note }: SchedulerMemento): Promise<void> {
    await readBack(this.host, () => this.read([address]));
    await this.set(new Map([[address, scheduler]]));
    writeSettingNote(this.host, address, note);
  }

  private known(address: PciAddress): Scheduler | undefined {
    const state = this.states.get(address);
    return isUnknown(state) ? undefined : state;
  }

  /** Only the policy can be read back, so a new time slice under the same policy is set by way of best effort. */
  private async set(wanted: Schedulers): Promise<void> {
    const due = [...wanted].filter(([address, scheduler]) => !isSame(this.known(address), scheduler));
    const keepsPolicy = due.filter(([address, { policy }]) => this.known(address)?.policy === policy);
    await this.call(
      keepsPolicy.map(([address]) => address),
      BEST_EFFORT,
    );
    for (const alike of groupBy(due, ([, scheduler]) => argumentsFor(scheduler).join()).values()) {
      await this.call(
        alike.map(([address]) => address),
        alike[0][1],
      );
    }
  }

  private async call(addresses: readonly PciAddress[], scheduler: Scheduler): Promise<void> {
    if (addresses.length === 0) return;
    const { host } = this;
    const answer = await callSmi(host, addresses, ...argumentsFor(scheduler));
    const { policy, sliceMs } = scheduler;
    for (const address of addresses) this.states.delete(address);
    const shown = await readBack(host, () => this.read(addresses), answer);
    const changed = addresses.filter((address) => shown.get(address)?.policy === policy);
    for (const address of changed) {
      this.states.set(address, scheduler);
      writeSettingNote(host, address, { ...readSettingNote(host, address), policy, slice: sliceMs?.toString() });
    }
    if (changed.length === addresses.length) return;
    const account = answer.status === 0 ? `${answer.account}, but the scheduler is not ${policy}` : answer.account;
    throw smiRefusal({ ...answer, account }, 'The GPU must run no vGPU. `nvidia-smi vgpu -sc` shows what it supports.');
  }

  /** Asks about those that are not known yet. */
  private async read(addresses: readonly PciAddress[]): Promise<OrUnknown<Schedulers>> {
    const stale = addresses.filter((address) => !this.known(address));
    if (stale.length > 0) await this.askStates(stale);
    const unknown = addresses.map((address) => this.states.get(address)).find(isUnknown);
    return (
      unknown ??
      new Map(
        addresses.flatMap((address) => {
          const scheduler = this.known(address);
          return scheduler ? [[address, scheduler]] : [];
        }),
      )
    );
  }

  private async askStates(addresses: readonly PciAddress[]): Promise<void> {
    const { text, unknown } = await this.query('-ss', addresses);
    const shown = parseSchedulers(text);
    for (const address of addresses) {
      const { policy, sliceMs } = shown.get(address) ?? {};
      const note = readSettingNote(this.host, address);
      const noted = note.policy === policy && note.slice !== undefined ? Number(note.slice) : null;
      this.states.set(address, policy ? { policy, sliceMs: sliceMs === undefined ? noted : sliceMs } : unknown);
    }
  }

  private async query(option: string, addresses: readonly PciAddress[]): Promise<{ text: string; unknown: Unknown }> {
    const answer = await callTool(this.host, 'nvidia-smi', ['vgpu', option, '-i', addresses.join()], QUERY_SECONDS);
    await this.host.interrupts.check();
    const why = answer.status === 0 ? `\`nvidia-smi vgpu ${option}\` says nothing that we understand` : answer.account;
    return { text: answer.text, unknown: { unknown: why } };
  }
}
