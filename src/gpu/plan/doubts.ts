/** What a plan cannot know, and whether that keeps it from running. */
import { unique } from '../../common/group';
import { someOf } from '../../common/text';
import type { Gpu, PresentVgpu } from '../model';
import { isUnknown } from '../unknown';
import type { Arrangement } from './arrangement';
import type { GpuChange } from './changes';
import { type Layout, storedMode, takesRoom } from './layout';
import { MODE_NAMES } from './modes';
import type { Problem } from './problems';

/** Without the vendor's tool, sysfs serves for one-size mode, and for a stored mode in which vGPUs run already. */
function needsToolForMode(gpu: Gpu, { mode }: Layout): boolean {
  if (!isUnknown(gpu.mode) || mode === undefined) return false;
  const stored = storedMode(gpu) ?? 'one-size';
  return mode !== stored || (mode !== 'one-size' && !gpu.vgpus.some(({ running }) => running));
}

/** Whether vGPUs that are stopped are sure to fit again. Those of several sizes are not, unless each can go back to its placement. */
function canPutBack(gpu: Gpu): boolean {
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const mode = storedMode(gpu);
  if (!isUnknown(gpu.mode) || mode === 'one-size') return true;
  const isOneType = unique(running.map(({ type }) => type)).length === 1;
  return mode !== 'mig' && (isOneType || running.every(({ placement }) => typeof placement === 'number'));
}

function needsTool(gpu: Gpu, layout: Layout, arrangement: Arrangement, changes: readonly GpuChange[]): boolean {
  if (layout.file === 'remove' || gpu.isLeftOnPfStub) return false;
  const starts = changes.some(({ action }) => action === 'start');
  const stopping = changes.flatMap((change) => (change.action === 'stop' ? change.vgpu : []));
  const keepsItsInstance = (vgpu: PresentVgpu): boolean =>
    layout.vgpus.some((each) => each.from === vgpu && takesRoom(each));
  const mayFailLater = Boolean(layout.unresolved?.length) || (starts && arrangement.unchecked !== undefined);
  return (
    needsToolForMode(gpu, layout) ||
    (arrangement.needsTool === true && (starts || !stopping.every(keepsItsInstance))) ||
    (stopping.length > 0 && mayFailLater && !canPutBack(gpu))
  );
}

/** `changes` are those to single vGPUs. */
export function doubtsOf(gpu: Gpu, layout: Layout, arrangement: Arrangement, changes: readonly GpuChange[]): Problem[] {
  const { address, features, mode } = gpu;
  const isModeInDoubt = isUnknown(mode) && (layout.mode ?? 'one-size') !== 'one-size';
  const unchecked = [
    layout.unresolved?.length &&
      `the types ${someOf(layout.unresolved)}, which its driver lists only once it has functions and room`,
    (isModeInDoubt || needsToolForMode(gpu, layout)) && 'its mode',
    arrangement.unchecked,
  ].filter((what) => typeof what === 'string');
  const problems = unchecked.map((what): Problem => ({
    severity: 'unchecked',
    cause: 'passing',
    reason: `on ${address}, could not check ${what}${isUnknown(mode) ? `: ${mode.unknown}` : ''}`,
  }));
  if (!needsTool(gpu, layout, arrangement, changes)) return problems;
  const why = [mode, gpu.otherTypes, gpu.instances, gpu.profiles].find(isUnknown)?.unknown;
  const reason = `cannot change ${address} in ${MODE_NAMES[layout.mode ?? 'mig']} without ${features.tool}: ${why}`;
  const advice = "Run as root, and check that the GPU's driver is up.";
  return [{ severity: 'needs-tool', cause: 'passing', reason, advice, kind: 'driver' }, ...problems];
}
