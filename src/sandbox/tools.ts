import { mkdirSync } from 'node:fs';
import type { Outcome } from '../callouts/runner';
import type { Tool, VendorTools } from '../callouts/vendor-tools';
import type { Log } from '../common/log';
import type { SysfsPaths } from '../sysfs/paths';
import { namesIn } from '../system/files';
import { SimulatedCard } from './card';
import { driverBranch, strikes } from './faults';
import { nvidiaSmi, type Reply } from './nvidia-smi';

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
    if (tool === 'sriov-manage') return this.sriovManage(args);
    mkdirSync(`${this.paths.sys}/bus/pci/drivers/vfio-pci`, { recursive: true });
    return [0, ''];
  }

  private nvidiaSmi(args: readonly string[]): Reply {
    const { paths } = this;
    if (strikes(paths, 'fail_smi')) {
      return [9, "NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver.\n"];
    }
    // The index of a GPU that is named alone is never looked at, and finding it would take a look at all the others.
    const named = args.at(-2) === '-i' ? args.slice(-1).filter((word) => !word.includes(',')) : [];
    const gpus = (named.length > 0 ? named : namesIn(paths.pciDevices).filter((name) => name.endsWith(':00.0')))
      .sort()
      .map((address) => SimulatedCard.at(paths, address))
      .flatMap((card) => (card?.nvidia && card.driverOf() === 'nvidia' ? card.nvidia : []));
    return nvidiaSmi(
      args,
      gpus.map((gpu, index) => ({ index, gpu })),
      driverBranch(paths),
    );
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
    if (strikes(paths, 'fail_strand')) return [1, 'echo: write error: Cannot allocate memory\n'];
    card.setFunctionCount(option === '-e' ? card.model.totalFunctions : 0);
    card.unbind(address);
    card.bind(address, 'nvidia');
    return [0, ''];
  }
}
