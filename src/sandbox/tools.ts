import type { Outcome } from '../callouts/runner';
import type { Tool, VendorTools } from '../callouts/vendor-tools';
import type { Log } from '../common/log';
import { memoized } from '../common/memo';
import type { VfioId } from '../common/names';
import { Usage } from '../sysfs/in-use';
import type { SysfsPaths } from '../sysfs/paths';
import { namesIn } from '../system/files';
import { SimulatedCard } from './card';
import { driverBranch, setting, strikes } from './faults';
import { modprobe } from './modules';
import type { SimulatedNvidia } from './nvidia';
import { nvidiaSmi } from './nvidia-smi';
import type { Reply } from './nvidia-smi-replies';

/** Stands in for the vendors' tools, so that a sandbox never runs the real ones. */
export class SimulatedTools implements VendorTools {
  constructor(
    private readonly paths: SysfsPaths,
    private readonly log: Log,
  ) {}

  run(tool: Tool, args: readonly string[]): Promise<Outcome> {
    this.log.debug(`simulating ${tool} ${args.join(' ')}`);
    const [status, stdout] = this.reply(tool, args);
    return Promise.resolve({ kind: 'exited', status, stdout, stderr: '' });
  }

  isDaemonRunning(): boolean {
    return true;
  }

  runsOf(): string[][] {
    return [];
  }

  private reply(tool: Tool, args: readonly string[]): Reply {
    if (tool === 'nvidia-smi') return this.nvidiaSmi(args);
    if (tool === 'journalctl') return [0, '-- No entries --\n'];
    if (tool === 'sriov-manage') return this.sriovManage(args);
    return modprobe(this.paths, args.at(-1) ?? '')
      ? [0, '']
      : [1, `modprobe: FATAL: Module ${args.at(-1)} not found\n`];
  }

  private nvidiaSmi(args: readonly string[]): Reply {
    const { paths } = this;
    if (strikes(paths, 'fail_smi')) {
      return [9, "NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver.\n"];
    }
    const gpuAt = (address: string): SimulatedNvidia | undefined => {
      const card = SimulatedCard.at(paths, address);
      return card?.driverOf() === 'nvidia' ? card.nvidia : undefined;
    };
    const usage = new Usage(paths);
    return nvidiaSmi(args, {
      branch: driverBranch(paths),
      gpuAt,
      all: memoized(() =>
        namesIn(paths.pciDevices)
          .filter((name) => name.endsWith(':00.0'))
          .sort()
          .flatMap((address) => gpuAt(address) ?? []),
      ),
      countActive: (gpu) => gpu.vgpuIds.filter((id) => usage.likelyObstacle(id as VfioId) !== undefined).length,
    });
  }

  private sriovManage([option, address = '']: readonly string[]): Reply {
    const { paths } = this;
    const card = SimulatedCard.at(paths, address);
    if (!card?.nvidia || card.driverOf() !== 'nvidia') {
      return [1, `No GPU bound to the nvidia driver matches ${address}\n`];
    }
    if (strikes(paths, 'fail_lock') || !card.nvidia.isIdle) return [1, `Cannot obtain unbindLock for ${address}\n`];
    if (option === '-e' && strikes(paths, 'fail_silent')) return [0, ''];
    card.unbind(address);
    card.bind(address, 'pci-pf-stub');
    const lacksMmio = option === '-e' && setting(paths, 'no_mmio') > 0;
    if (lacksMmio || strikes(paths, 'fail_strand')) return [1, 'echo: write error: Cannot allocate memory\n'];
    card.setFunctionCount(option === '-e' ? card.model.totalFunctions : 0);
    card.unbind(address);
    card.bind(address, 'nvidia');
    return [0, ''];
  }
}
