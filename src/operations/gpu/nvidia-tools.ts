/** NVIDIA's own programs, which several kinds of GPU need. */
import { faultOf } from '../../callouts/runner';
import { Failure, Hopeless } from '../../common/errors';
import { quote } from '../../common/text';
import { type Card, isMadeBy } from '../../sysfs/pci';
import type { Host } from '../../host/host';
import type { FunctionSource, Tuner } from './kind';

const SRIOV_MANAGE = 'usr/lib/nvidia/sriov-manage';
const NVIDIA_SMI = 'usr/bin/nvidia-smi';

async function runTool(
  { tools, log, interrupts }: Host,
  path: string,
  args: readonly string[],
  advice: string,
): Promise<void> {
  const outcome = await tools.run(path, args);
  const fault = faultOf(outcome);
  const call = `/${path} ${args.join(' ')}`;
  log.debug(
    `${call} ${fault?.reason ?? 'succeeded'}, with stdout ${JSON.stringify(outcome.stdout)} and stderr ${JSON.stringify(outcome.stderr)}`,
  );
  await interrupts.check();
  if (!fault) return;
  const reason = `\`${call}\` ${fault.reason}`;
  if (outcome.kind === 'unrunnable') {
    throw new Hopeless(reason, "It comes with NVIDIA's vGPU host driver. Install that.");
  }
  if (outcome.kind === 'aborted') throw new Hopeless(reason, fault.advice);
  const said = (outcome.stderr.trim() || outcome.stdout.trim()).split('\n').at(-1);
  throw new Failure(said ? `${reason}: ${quote(said)}` : reason, advice);
}

/** The tool binds the GPU's driver anew. This note has udev's helper pass over the events that come of that. */
async function disowningEvents({ notes, sysfs }: Host, { address }: Card, work: () => Promise<void>): Promise<void> {
  notes.write(`${address}.rebind`, `${process.pid} 0\n`);
  try {
    await work();
  } finally {
    notes.write(`${address}.rebind`, `0 ${sysfs.latestEvent() ?? 0}\n`);
  }
}

const CHECK_DAEMONS = 'Check `systemctl status nvidia-vgpud nvidia-vgpu-mgr`, and that no program is using the GPU.';

export const NVIDIA_FUNCTIONS: FunctionSource = {
  adjustable: false,
  checkDriver({ address, driver }) {
    if (driver === 'nvidia') return;
    const state = driver === undefined ? 'has no driver' : `is bound to ${driver}`;
    throw new Failure(`${address} ${state}, and needs NVIDIA's vGPU host driver`, '`mdevctl doctor` says what to do.');
  },
  async setCount(host, card) {
    await disowningEvents(host, card, () => runTool(host, SRIOV_MANAGE, ['-e', card.address], CHECK_DAEMONS));
    if (!host.pci.card(card.address)?.functions.length) {
      throw new Failure(
        'sriov-manage reported success, but made no functions',
        `${CHECK_DAEMONS} SR-IOV must be on in the firmware.`,
      );
    }
  },
};

const NVIDIA_TUNER: Tuner = {
  setMixed(host, { address }, on) {
    const advice = 'The GPU must run no vGPU, and it and its driver must support mixed sizes.';
    return runTool(host, NVIDIA_SMI, ['vgpu', '-shm', on ? '1' : '0', '-i', address], advice);
  },
};

export function nvidiaTuner(card: Card): Tuner | undefined {
  return isMadeBy(card, 'nvidia') ? NVIDIA_TUNER : undefined;
}
