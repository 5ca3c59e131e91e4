import { Failure } from '../common/errors';
import { someOf } from '../common/text';
import { BootWatch } from '../operations/readiness';
import { retrying } from '../host/retry';
import { declareCommand } from '../options/command';
import { secondsValue } from '../options/shared';

const DEVICE_SECONDS = 60;
const GPU_SECONDS = 120;
const POLL_MS = 500;

function named(down: readonly Failure[]): string {
  return someOf(down.map(({ reason }) => reason));
}

export const wait = declareCommand({
  name: 'wait',
  summary: 'Wait until the auto devices and stored GPUs are up',
  synopsis: '[--timeout SECONDS]',
  details: 'It starts nothing. mdevctl-ready.service runs it at boot, before the VMs.',
  options: {
    timeout: {
      value: secondsValue,
      help: `Then exit 1. The default is ${DEVICE_SECONDS}, or ${GPU_SECONDS} with stored GPUs`,
    },
  },
  examples: [['--timeout 30', 'Give the devices half a minute']],
  async run(host, { timeout }) {
    const watch = new BootWatch(host);
    const limit = timeout ?? (watch.hasGpus ? GPU_SECONDS : DEVICE_SECONDS);
    // VMs are waiting, so the time that this process took to start, and its last look, count too.
    const down = await retrying(host, limit - host.secondsSinceAsked() - POLL_MS / 1000, () => watch.stillDown(), {
      beforeWaiting: (first) => host.log.notice(`Waiting up to ${limit} s for ${named(first)}`),
      longestPauseMs: POLL_MS,
    });
    const { lasting } = watch;
    for (const failure of lasting) host.log.error(failure);
    if (down.length > 0) {
      throw new Failure(
        `not up after the limit of ${limit} s: ${named(down)}`,
        '`mdevctl doctor` looks for why.',
        down[0]?.kind,
      );
    }
    if (lasting.length > 0) throw new Failure('not every stored GPU is as stored, and no waiting will mend that');
  },
});
