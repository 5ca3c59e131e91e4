/** The settings of Intel's xe, which are files under the PF's sriov_admin. Each is looked for, as kernels and cards differ. */
import { errorCode, Failure, failureWhile, PermanentFailure, takeBack } from '../../common/errors';
import { sum, unique } from '../../common/group';
import type { PciAddress } from '../../common/names';
import { type SettingKey, type SettingValue, type SettingValues, spellSize } from '../../common/settings';
import { someOf } from '../../common/text';
import type { Host } from '../../host/host';
import type { Undo } from '../../host/retry';
import { refusal, SEE_DMESG } from '../../sysfs/explain';
import type { Card } from '../../sysfs/pci';
import { NO_SETTINGS, type SettingFact, type SettingFacts, sizesOf, type Tuning } from '../settings';
import { readSettingNote, type SettingNote, writeSettingNote } from './setting-notes';

const MIB = 2 ** 20;
const QUOTA = 'vram_quota';
const QUOTA_STEP_MIB = 2;
const PRIORITY = 'sched_priority';
const PRIORITIES = new Map<SettingValue, string>([
  ['best-effort', 'low'],
  ['fixed-share', 'normal'],
]);

/** A setting that is one file in each VF's profile, and can be changed under a running VM. */
interface Scheduling {
  readonly file: string;
  readonly choices?: readonly SettingValue[];
  toText(value: SettingValue): string | undefined;
  fromText(text: string): SettingValue | undefined;
}

function scaled(file: string, factor: number): Scheduling {
  return {
    file,
    toText: (value) => String(Number(value) * factor),
    fromText: (text) => (/^\d+$/.test(text) ? Number(text) / factor : undefined),
  };
}

const SCHEDULING = new Map<SettingKey, Scheduling>([
  [
    'scheduler',
    {
      file: PRIORITY,
      choices: [...PRIORITIES.keys()],
      toText: (value) => PRIORITIES.get(value),
      fromText: (text) => [...PRIORITIES].find(([, priority]) => priority === text)?.[0],
    },
  ],
  ['time_slice_ms', scaled('exec_quantum_ms', 1)],
  ['preempt_timeout_ms', scaled('preempt_timeout_us', 1000)],
]);

/** The text of some files of the profiles, each with its number: 0 for the PF, and N for vfN, which is virtfn N-1. */
type Values = readonly (readonly [number: number, file: string, text: string])[];

export interface Snapshot {
  readonly values: Values;
  readonly note: SettingNote;
}

function pathOf(number: number, file: string): string {
  return `sriov_admin/${number === 0 ? 'pf' : `vf${number}`}/profile/${file}`;
}

function upTo(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index + 1);
}

/** Undefined where the kernel or the card has no quotas. */
export function quotaMib({ pci }: Host, gpu: PciAddress, index: number): number | undefined {
  const bytes = pci.read(gpu, pathOf(index + 1, QUOTA));
  return bytes === undefined || !/^\d+$/.test(bytes) ? undefined : Number(bytes) / MIB;
}

/**
 * The profiles of one card. On a card that has none, there is nothing to read, and so nothing to put back.
 * The card's note has, for each file that we have written, the value that the driver had there.
 */
export class XeProfiles {
  constructor(
    private readonly host: Host,
    private readonly address: PciAddress,
  ) {}

  facts({ functions, totalFunctions }: Card): SettingFacts {
    const { host, address } = this;
    const memory = host.sysfs.vram(address) ?? null;
    if (!host.pci.has(address, 'sriov_admin')) return memory ? { ...NO_SETTINGS, memory } : NO_SETTINGS;
    const note = readSettingNote(host, address);
    const scheduling = [...SCHEDULING].flatMap(([key, setting]): [SettingKey, SettingFact][] => {
      const { file, choices } = setting;
      if (this.read(1, file) === undefined) return [];
      // The priority is the same for all VFs, enabled or not.
      const [text, ...others] = unique(
        upTo(file === PRIORITY ? 1 : functions.length).map((number) => this.read(number, file)),
      );
      const value = text !== undefined && others.length === 0 ? setting.fromText(text) : undefined;
      return [
        [
          key,
          { value: value ?? null, changes: 'any-time', isOurs: note[file] !== undefined, ...(choices && { choices }) },
        ],
      ];
    });
    const quotas = upTo(totalFunctions).flatMap((number) => quotaMib(host, address, number - 1) ?? []);
    const quota: SettingFact = {
      value: functions.length > 0 ? quotas.slice(0, functions.length) : null,
      changes: 'without-vfs',
      isOurs: functions.length > 0 && note[QUOTA] !== undefined,
      step: QUOTA_STEP_MIB,
      capacity: memory
        ? memory.freeMib + sum(quotas)
        : { unknown: "the card's memory is told by debugfs alone, which must be mounted, and only to root" },
    };
    return {
      has: { ...Object.fromEntries(scheduling), ...(quotas.length > 0 && { memory: quota }) },
      exclusions: [],
      memory,
    };
  }

  /** Disabling the VFs clears their profiles, and so does a failed enabling. */
  snapshot(): Snapshot {
    const { host, address } = this;
    const numbers = host.pci.has(address, 'sriov_admin') ? [0, ...this.allVfs()] : [];
    const files = [QUOTA, ...[...SCHEDULING.values()].map(({ file }) => file)];
    return { values: files.flatMap((file) => this.valuesOf(numbers, file)), note: readSettingNote(host, address) };
  }

  /** While there are no VFs. If any VF has a quota, the others get none, so all are written, with 0 for those past `count`. */
  async provision(count: number, { memory }: SettingValues): Promise<void> {
    const { host, address } = this;
    writeSettingNote(host, address, { ...readSettingNote(host, address), [QUOTA]: memory && '0' });
    if (!memory) return;
    const sizes = sizesOf(memory, count, QUOTA_STEP_MIB);
    await this.writeQuotas(this.allVfs().map((number) => [number, QUOTA, String((sizes[number - 1] ?? 0) * MIB)]));
  }

  /** While there are no VFs. */
  restoreQuotas({ values }: Snapshot): Promise<void> {
    return this.writeQuotas(values.filter(([, file]) => file === QUOTA));
  }

  async restoreScheduling({ values, note }: Snapshot): Promise<void> {
    // The PF's own priority comes last, as a write of the VFs' reaches it too.
    await this.writeAll(values.filter(([, file]) => file !== QUOTA).toReversed());
    writeSettingNote(this.host, this.address, note);
  }

  /** Enabling succeeds all the same where someone has left a quota on some VFs only. */
  warnOfVfsWithoutMemory(functions: readonly PciAddress[]): void {
    const { host, address } = this;
    const empty = functions.filter((_, index) => quotaMib(host, address, index) === 0);
    if (empty.length === 0) return;
    host.log.warn(
      `the driver has given ${someOf(empty)} no memory, as other functions had some already\n\`mdevctl gpu set -p ${address} --memory SIZE --restart\` gives each its own.`,
    );
  }

  async tune({ values, givenBack }: Tuning): Promise<Undo> {
    const { host, address } = this;
    const before = this.snapshot();
    const enabled = upTo(host.pci.card(address)?.functions.length ?? 0);
    const undo = (): Promise<void> => this.restoreScheduling(before);
    try {
      for (const [key, setting] of SCHEDULING) {
        const { file } = setting;
        const value = values[key];
        const note = readSettingNote(host, address);
        const text = givenBack.includes(key) ? note[file] : value === undefined ? undefined : setting.toText(value);
        if (text === undefined) continue;
        if (value !== undefined) writeSettingNote(host, address, { ...note, [file]: note[file] ?? this.read(1, file) });
        await this.writeAll((file === PRIORITY ? [1] : enabled).map((number) => [number, file, text]));
        if (value === undefined) writeSettingNote(host, address, { ...note, [file]: undefined });
      }
    } catch (error) {
      await takeBack(error, undo);
      throw failureWhile(`cannot change the scheduling of ${address}`, error);
    }
    return undo;
  }

  private allVfs(): number[] {
    return upTo(this.host.pci.card(this.address)?.totalFunctions ?? 0);
  }

  /** Those that change are emptied first, so that no VF is refused the memory that another has yet to give up. */
  private async writeQuotas(quotas: Values): Promise<void> {
    const due = quotas.filter(([number, file, text]) => this.read(number, file) !== text);
    await this.writeAll(due.map(([number, file]) => [number, file, '0']));
    await this.writeAll(due);
  }

  private valuesOf(numbers: readonly number[], file: string): Values {
    return numbers.flatMap((number) => {
      const text = this.read(number, file);
      return text === undefined ? [] : [[number, file, text] as const];
    });
  }

  /** A priority reads as `[low] normal`. */
  private read(number: number, file: string): string | undefined {
    const text = this.host.pci.read(this.address, pathOf(number, file));
    return file === PRIORITY ? /\[(\w+)\]/.exec(text ?? '')?.[1] : text;
  }

  /** Each is read back, as the driver clamps a large value in silence. */
  private async writeAll(values: Values): Promise<void> {
    for (const [number, file, text] of values) {
      if (this.read(number, file) === text) continue;
      const path = file === PRIORITY && number > 0 ? `sriov_admin/.bulk_profile/${file}` : pathOf(number, file);
      await this.host.pci.write(this.address, path, text).catch((error: unknown) => {
        if (file !== QUOTA || !['ENOMEM', 'E2BIG'].includes(errorCode(error) ?? '')) {
          throw refusal(`${text} for ${path}`, error);
        }
        throw new PermanentFailure(
          `the card has no room for ${spellSize(Number(text) / MIB)} of memory for function ${number}`,
          'Ask for less memory, or for fewer functions.',
          'no-room',
        );
      });
      const shown = this.read(number, file);
      if (shown !== text) {
        throw new Failure(
          `the driver took ${text} for ${path}, but shows ${shown}`,
          `It may have a lower limit. ${SEE_DMESG}`,
          'driver',
        );
      }
    }
  }
}
