/** Intel's xe on an Arc Pro B60, as of Linux 7.2: the memory and the scheduling of each function, under sriov_admin. */
import { existsSync } from 'node:fs';
import type { SysfsPaths } from '../sysfs/paths';
import { readValue } from '../sysfs/read';
import { kernelError, maybeFailCreation, setting } from './faults';
import { parentDirectory, putFile, swapFile } from './tree';

const MIB = 2 ** 20;
const VRAM = 24480 * MIB;
/** What the driver has taken for itself. */
const OWN_USE = 160 * MIB;
/** Only the driver's own split leaves this. */
const SPARE = 128 * MIB;
const GRAIN = 2 * MIB;
const STATE = '.state';
const BULK = '.bulk_profile';
const PRIORITIES = ['low', 'normal', 'high'];
const CLAMPS = { exec_quantum_ms: 100_000, preempt_timeout_us: 100_000_000 };
const FILES = ['exec_quantum_ms', 'preempt_timeout_us', 'sched_priority', 'vram_quota'] as const;

type File = (typeof FILES)[number];
/** A priority is kept as its index. */
type Profile = Record<File, number>;

function roundDown(bytes: number, grain: number): number {
  return Math.floor(bytes / grain) * grain;
}

function usedBy(profiles: readonly Profile[]): number {
  return profiles.reduce((used, { vram_quota }) => used + vram_quota, OWN_USE);
}

function prioritiesOf(number: number | typeof BULK): string[] {
  return number === 0 ? PRIORITIES : PRIORITIES.slice(0, 2);
}

/** The old quota goes first, so a write that finds no room leaves none. Nothing asks whether a VM has the function. */
function setQuota(profiles: readonly Profile[], profile: Profile, bytes: number): void {
  const quota = Math.ceil(bytes / GRAIN) * GRAIN;
  profile.vram_quota = 0;
  if (quota > VRAM) throw kernelError('E2BIG');
  if (quota > VRAM - usedBy(profiles)) throw kernelError('ENOMEM');
  profile.vram_quota = quota;
}

/** Profile 0 is that of the card itself, and profile N that of vfN. */
export class SimulatedXe {
  private readonly directory: string;

  constructor(
    private readonly paths: SysfsPaths,
    private readonly address: string,
    private readonly totalFunctions: number,
  ) {
    this.directory = parentDirectory(paths, address);
  }

  /** The faults no_admin and no_quota count now, since they stand for an older kernel. */
  bind(): void {
    const profiles = Array.from({ length: 1 + this.totalFunctions }, () => ({
      exec_quantum_ms: 0,
      preempt_timeout_us: 0,
      sched_priority: 0,
      vram_quota: 0,
    }));
    const hasAdmin = !setting(this.paths, 'no_admin');
    const files = FILES.filter((file) => hasAdmin && !(file === 'vram_quota' && setting(this.paths, 'no_quota')));
    for (const file of files) {
      putFile(`${this.directory}/sriov_admin/${BULK}/${file}`, '');
      for (const number of profiles.keys()) {
        if (number > 0 || file !== 'vram_quota') putFile(this.pathOf(number, file), '');
      }
    }
    putFile(this.debugFile(hasAdmin), '');
    this.save(profiles);
  }

  hasMemory(number: number): boolean {
    return number === 0 || Boolean(this.load()[number]?.vram_quota);
  }

  /** A write to a file whose name begins with sriov_admin/. One to the bulk profile stops at the first function that refuses. */
  write(name: string, text: string): void {
    const [, owner = '', ...rest] = name.split('/');
    const file = FILES.find((each) => each === rest.at(-1));
    if (!file || !existsSync(`${this.directory}/${name}`)) throw kernelError('ENOENT');
    const number = owner === BULK ? BULK : Number(owner.slice('vf'.length));
    if (file === 'sched_priority' && owner.startsWith('vf')) throw kernelError('EACCES');
    const value =
      file === 'sched_priority' ? prioritiesOf(number).indexOf(text) : /^\d+$/.test(text) ? Number(text) : -1;
    if (value < 0) throw kernelError('EINVAL');
    if (file === 'vram_quota') maybeFailCreation(this.paths, 'quota');
    this.change((profiles) => {
      const reached =
        number === BULK ? profiles.slice(file === 'vram_quota' ? 1 : 0) : profiles.slice(number, number + 1);
      for (const profile of reached) {
        if (file === 'vram_quota') setQuota(profiles, profile, value);
        else profile[file] = file === 'sched_priority' ? value : Math.min(value, CLAMPS[file]);
      }
    });
  }

  /** Before functions are enabled. One setting among them, or on the card, turns off the defaults of its kind for all. */
  provision(count: number): void {
    this.change((profiles) => {
      const reached = profiles.slice(0, 1 + count);
      const isSet = (file: File): boolean => reached.some((profile) => profile[file] > 0);
      const isOld = this.isOld();
      if (!isOld && !isSet('exec_quantum_ms') && !isSet('preempt_timeout_us') && !isSet('sched_priority')) {
        for (const profile of reached) Object.assign(profile, { exec_quantum_ms: 16, preempt_timeout_us: 16_000 });
      }
      if (isSet('vram_quota')) return;
      const even = roundDown((VRAM - usedBy(profiles) - SPARE) / count, GRAIN);
      if (even <= 0) throw kernelError('ENOSPC');
      const powerOfTwo = 2 ** Math.floor(Math.log2(roundDown(VRAM - SPARE, 1024 * MIB) / (count + 1)));
      for (const profile of reached.slice(1)) profile.vram_quota = isOld ? even : Math.min(even, powerOfTwo);
    });
  }

  /** After a failed enabling. The functions beyond `count` keep what they have. */
  release(count: number): void {
    this.change((profiles) => {
      for (const profile of profiles.slice(1, 1 + count)) {
        Object.assign(profile, { exec_quantum_ms: 0, preempt_timeout_us: 0, vram_quota: 0 });
      }
    });
  }

  disable(count: number): void {
    this.release(count);
    if (this.isOld()) return;
    this.change((profiles) => {
      for (const profile of profiles) profile.sched_priority = 0;
      for (const card of profiles.slice(0, 1)) Object.assign(card, { exec_quantum_ms: 0, preempt_timeout_us: 0 });
    });
  }

  /** Up to Linux 7.0, the driver shares out all the free memory, and neither sets nor resets the scheduling. */
  private isOld(): boolean {
    return setting(this.paths, 'old_split') > 0 || !existsSync(this.pathOf(1, 'vram_quota'));
  }

  private pathOf(number: number, file: File): string {
    return `${this.directory}/sriov_admin/${number === 0 ? 'pf' : `vf${number}`}/profile/${file}`;
  }

  private debugFile(hasAdmin: boolean): string {
    return `${this.paths.sys}/kernel/debug/dri/${this.address}/${hasAdmin ? 'tile0/vram_mm' : 'vram0_mm'}`;
  }

  private load(): Profile[] {
    return JSON.parse(readValue(`${this.directory}/${STATE}`) ?? '') as Profile[];
  }

  /** What `work` has done before it fails stays done, as in the kernel. */
  private change(work: (profiles: Profile[]) => void): void {
    const profiles = this.load();
    try {
      work(profiles);
    } finally {
      this.save(profiles);
    }
  }

  /** A file that someone has removed stays away, which stands for a kernel without it. */
  private save(profiles: readonly Profile[]): void {
    const show = (path: string, text: string): void => {
      const shown = readValue(path);
      if (shown !== undefined && shown !== text.trim()) swapFile(path, `${text}\n`);
    };
    swapFile(`${this.directory}/${STATE}`, JSON.stringify(profiles));
    for (const [number, profile] of profiles.entries()) {
      const priorities = prioritiesOf(number).map((name, index) =>
        index === profile.sched_priority ? `[${name}]` : name,
      );
      for (const file of FILES) {
        show(this.pathOf(number, file), file === 'sched_priority' ? priorities.join(' ') : String(profile[file]));
      }
    }
    const account = `  use_type: 1\n  use_tt: 0\n  size: ${VRAM}\n  usage: ${usedBy(profiles)}`;
    for (const hasAdmin of [true, false]) show(this.debugFile(hasAdmin), account);
  }
}
