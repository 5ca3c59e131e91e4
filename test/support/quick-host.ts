import { onTestFinished, vi } from 'vitest';
import { SimulatedTools } from '../../src/sandbox/tools';
import { TestHost } from './host';
import { runInProcess } from './in-process';

/** A sandbox with these cards, whose commands run in this process. `branch` is that of NVIDIA's driver. */
export class QuickHost extends TestHost {
  constructor(cards, branch = 580) {
    super({ cards });
    this.inject({ smi: branch });
  }

  /** An `input` takes the place of the word `-`, as a file. */
  async run(line, { input } = {}) {
    const words = (typeof line === 'string' ? line.split(' ').filter(Boolean) : line).map((word) =>
      word === '-' ? this.write('run/input', input) : word,
    );
    const result = await runInProcess(this.root, words);
    return { ...result, stderr: result.status === 0 ? result.stderr : `Error: ${result.stderr}` };
  }

  async json(line, options) {
    return JSON.parse(await this.ok(`${line} --dumpjson`, options));
  }

  /** From now on, every call of nvidia-smi fails. */
  loseTool() {
    this.inject({ fail_smi: 9999 });
  }

  /** The arguments of each call of nvidia-smi that a command makes. It must succeed. */
  async smiCalls(line, options) {
    const spy = vi.spyOn(SimulatedTools.prototype, 'run');
    onTestFinished(() => spy.mockRestore());
    spy.mockClear();
    await this.ok(line, options);
    return spy.mock.calls.filter(([tool]) => tool === 'nvidia-smi').map(([, args]) => args.join(' '));
  }
}
