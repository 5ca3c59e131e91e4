import { Failure } from '../common/errors';
import { isPciAddress, type PciAddress } from '../common/names';
import type { Notes } from './notes';

/** The text of a mark that `gpu selftest` has set for its own run. An administrator's is empty. */
const FOR_SELFTEST = 'selftest';

/** Which GPUs are out of service. A mark outlives a reload of the driver, and ends with the boot. Anyone may read it. */
export class StopMarks {
  constructor(private readonly notes: Notes) {}

  has(gpu: PciAddress): boolean {
    return this.notes.has(gpu);
  }

  addresses(): PciAddress[] {
    return this.notes.names().filter(isPciAddress).sort();
  }

  /** Unlike other notes, this one is depended on, so it is read back. */
  set(gpu: PciAddress, isStopped: boolean): void {
    if (!isStopped && this.selftestRecord(gpu) !== undefined) this.notes.remove(`${gpu}.selftest`);
    if (this.has(gpu) === isStopped && this.notes.read(gpu) !== FOR_SELFTEST) return;
    if (isStopped) this.notes.write(gpu, '');
    else this.notes.remove(gpu);
    if (this.has(gpu) !== isStopped) {
      throw new Failure(
        `cannot record under /run that ${gpu} is ${isStopped ? 'stopped' : 'back in service'}`,
        'Run this command as root, and check that /run can be written.',
      );
    }
  }

  /** How `gpu selftest` found the GPU. It ends with the stop, since the GPU may be anyone's from then on. */
  selftestRecord(gpu: PciAddress): string | undefined {
    return (this.has(gpu) && this.notes.read(`${gpu}.selftest`)) || undefined;
  }

  /** Keeps the record, and stops the GPU if it is not stopped already. */
  beginSelftest(gpu: PciAddress, record: string): void {
    this.notes.write(`${gpu}.selftest`, record);
    if (!this.has(gpu)) this.notes.write(gpu, FOR_SELFTEST);
    if (this.selftestRecord(gpu) !== record) {
      throw new Failure(
        `cannot record under /run how ${gpu} is set`,
        'Run this command as root, and check that /run can be written.',
      );
    }
  }

  /** An administrator's stop stays. */
  endSelftest(gpu: PciAddress): void {
    if (this.notes.read(gpu) === FOR_SELFTEST) this.set(gpu, false);
    else this.notes.remove(`${gpu}.selftest`);
  }
}
