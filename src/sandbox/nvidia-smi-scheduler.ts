/** What the simulated nvidia-smi says of the vGPU scheduler, and how it sets it. */
import { type SimulatedNvidia, TIME_SLICE_NS } from './nvidia';
import { POLICIES } from './nvidia-rules';
import { attempt, busId, inTurn, item, type Reply, type ToolView, valueOf } from './nvidia-smi-replies';

const POLICY_NAMES = ['Unknown', 'Best Effort', 'Equal Share', 'Fixed Share'];
const UNABLE = 'Unable to set the vGPU scheduler state';
const UNSUPPORTED = 3;
const ADAPTIVE_SLICE_NS = 2_000_000;

/** `vgpu -ss` stops at a GPU in MIG, and gives the time slice only while a VM runs. */
export function schedulerState(gpu: SimulatedNvidia, view: ToolView): Reply {
  const { mig, scheduler } = gpu.state;
  const heading = `GPU ${busId(gpu)}\n`;
  if (mig) return [UNSUPPORTED, heading];
  const active = view.countActive(gpu);
  const lines = [
    heading,
    item(1, 'Active vGPUs', active),
    item(1, 'Scheduler Policy', POLICY_NAMES[scheduler?.policy ?? POLICIES.bestEffort] ?? ''),
  ];
  if (active > 0 && scheduler) {
    lines.push(
      item(1, 'ARR Mode', scheduler.sliceNs === undefined ? 'Enabled' : 'Disabled'),
      item(1, 'Time Slice(ns)', scheduler.sliceNs ?? ADAPTIVE_SLICE_NS),
    );
  }
  return [0, lines.join('')];
}

/** `vgpu -sc` names a GPU by its index alone. */
export function schedulerLimits(gpu: SimulatedNvidia, view: ToolView): Reply {
  const lines = [
    `GPU Idx : ${view.all().findIndex(({ address }) => address === gpu.address)}`,
    'vGPU scheduler capabilities',
    `\tSupported Policies              : ${POLICY_NAMES.slice(1).join('\n\t\t\t\t\t  ')}`,
    '\tARR Mode                        : Supported',
    '\tSupported Timeslice Range        ',
    `\t\tMaximum Timeslice       : ${TIME_SLICE_NS.most} ns`,
    `\t\tMinimum Timeslice       : ${TIME_SLICE_NS.least} ns`,
  ];
  return [0, `${lines.join('\n')}\n`];
}

/** `vgpu set-scheduler-state`. Success prints nothing, and several refusals have the status 0. */
export function setScheduler(args: readonly string[], gpus: readonly SimulatedNvidia[], view: ToolView): Reply {
  const [policy, adaptive, slice] = ['-p', '-a', '-ts'].map((option) => valueOf(args, option));
  if (policy === undefined) return [0, 'Failed to locate the vGPU scheduler policy specified at the command-line\n'];
  if (policy === '1' && (adaptive ?? slice) !== undefined) return [0, `${UNABLE}. Invalid argument timeslice.\n`];
  if (slice !== undefined && adaptive !== '0') return [2, 'timeslice option is invalid with arrMode enabled.\n'];
  const sliceNs = adaptive === '0' ? Number(slice ?? ADAPTIVE_SLICE_NS) : undefined;
  return inTurn(gpus, (gpu) => {
    if (view.countActive(gpu) > 0) {
      const why = 'vGPU scheduler state cannot be configured, if vGPU instance is currently active on the device.';
      return [0, `${UNABLE} on device "${busId(gpu)}". \n${why}\n`];
    }
    const [status, text] = attempt('set the vGPU scheduler state', gpu, () =>
      gpu.setScheduler({ policy: Number(policy), sliceNs }),
    );
    // Unlike with the modes, "Not Supported" is an error here.
    return [status === 0 && text !== '' ? UNSUPPORTED : status, text];
  });
}
