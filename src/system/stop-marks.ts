import { Failure } from '../common/errors';
import { isPciAddress, type PciAddress } from '../common/names';
import type { Notes } from './notes';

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
    if (this.has(gpu) === isStopped) return;
    if (isStopped) this.notes.write(gpu, '');
    else this.notes.remove(gpu);
    if (this.has(gpu) !== isStopped) {
      throw new Failure(
        `cannot record under /run that ${gpu} is ${isStopped ? 'stopped' : 'back in service'}`,
        'Run this command as root, and check that /run can be written.',
      );
    }
  }
}
