import { basename } from 'node:path';
import { causeOf } from '../common/errors';
import type { Log } from '../common/log';
import type { SysfsPaths } from '../sysfs/paths';
import { strikes } from './faults';
import { SimulatedGpu } from './gpu';

/** How a simulated tool ends. It has the shape of a real one's outcome. */
interface Answer {
  readonly kind: 'exited';
  readonly status: number;
  readonly stdout: string;
  readonly stderr: string;
}

function answer(status: number, stderr = ''): Answer {
  return { kind: 'exited', status, stdout: '', stderr };
}

/** Stands in for NVIDIA's tools, so that a sandbox never runs the real ones. */
export class SimulatedTools {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly log: Log,
  ) {}

  run(path: string, args: readonly string[]): Promise<Answer> {
    this.log.debug(`simulating ${path} ${args.join(' ')}`);
    const gpu = SimulatedGpu.at(this.paths, args.at(-1) ?? '');
    if (!gpu) return Promise.resolve(answer(6, 'No devices were found'));
    return Promise.resolve(basename(path) === 'sriov-manage' ? this.enable(gpu) : this.setMixed(gpu, args[2] === '1'));
  }

  isDaemonRunning(): boolean {
    return true;
  }

  private enable(gpu: SimulatedGpu): Answer {
    if (strikes(this.paths, 'fail_lock')) return answer(1, `Cannot obtain unbindLock for ${gpu.address}`);
    if (!strikes(this.paths, 'fail_silent')) gpu.setFunctionCount(gpu.card.totalFunctions);
    return answer(0);
  }

  private setMixed(gpu: SimulatedGpu, on: boolean): Answer {
    try {
      gpu.setMixed(on);
      return answer(0);
    } catch (error) {
      return answer(1, `Unable to set the mode of ${gpu.address}: ${causeOf(error)}`);
    }
  }
}
