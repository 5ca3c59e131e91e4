/** The planner: from a GPU as it is and a layout, the changes that lead from the one to the other. It only computes. */
import { someOf } from '../../common/text';
import { type Gpu, hasNoVfsEnabled } from '../model';
import { isUnknown } from '../unknown';
import type { Arrangement } from './arrangement';
import { type GpuChange, NO_CHANGES, type Plan, refusedPlan, type Stage } from './changes';
import { planFunctions } from './functions';
import { type Layout, storedMode } from './layout';
import { MODE_NAMES, modeRefusals, planInstances, planMode } from './modes';
import { noRoom } from './no-room';
import { doublePins } from './params';
import { obstacleProblem, type Problem, unknownType } from './problems';
import { arrange, changesMode } from './room';
import { planFile, planVgpus } from './vgpus';

/** Whether any vGPU is to start, or to be stored anew. What runs already is proof enough that it fits. */
function grows(gpu: Gpu, layout: Layout): boolean {
  const isNew = layout.vgpus.some(
    ({ runs, start, from }) => (runs && !from?.running) || (start === 'auto' && from?.start !== 'auto'),
  );
  return isNew || changesMode(gpu, layout);
}

/** Without the vendor's tool, sysfs serves for one-size mode, and for a stored mode in which vGPUs run already. */
function needsToolForMode(gpu: Gpu, { mode }: Layout): boolean {
  if (!isUnknown(gpu.mode) || mode === undefined || gpu.isLeftOnPfStub) return false;
  const stored = storedMode(gpu) ?? 'one-size';
  return mode !== stored || (mode !== 'one-size' && !gpu.vgpus.some(({ running }) => running));
}

/** What a plan cannot know, and whether that keeps it from running. */
function doubtsOf(gpu: Gpu, layout: Layout, arrangement: Arrangement, changes: readonly GpuChange[]): Problem[] {
  const { address, features } = gpu;
  const toolFault = [gpu.mode, gpu.otherTypes, gpu.instances, gpu.profiles].find(isUnknown)?.unknown;
  const isModeUnknown =
    isUnknown(gpu.mode) && layout.mode !== undefined && (layout.mode !== 'one-size' || needsToolForMode(gpu, layout));
  const unchecked = [
    layout.unresolved?.length &&
      `the types ${someOf(layout.unresolved)}, which its driver lists only once it has functions and room`,
    isModeUnknown && 'its mode',
    arrangement.unchecked,
  ].filter((what) => typeof what === 'string');
  const touchesVgpus = changes.some(({ action }) => action === 'start' || action === 'stop');
  const needsTool =
    layout.file !== 'remove' &&
    !gpu.isLeftOnPfStub &&
    (needsToolForMode(gpu, layout) || (arrangement.needsTool && touchesVgpus && grows(gpu, layout)));
  const reason = `cannot set ${address} up in ${MODE_NAMES[layout.mode ?? 'mig']} without ${features.tool}: ${toolFault}`;
  const why = isUnknown(gpu.mode) ? `: ${gpu.mode.unknown}` : '';
  const advice = "Run as root, and check that the GPU's driver is up.";
  return [
    ...(needsTool ? [{ severity: 'needs-tool', cause: 'passing', reason, advice, kind: 'driver' } as const] : []),
    ...unchecked.map((what): Problem => ({
      severity: 'unchecked',
      cause: 'passing',
      reason: `on ${address}, could not check ${what}${why}`,
    })),
  ];
}

export function plan(gpu: Gpu, wanted: Layout): Plan {
  const functions = planFunctions(gpu, wanted);
  const { first, later } = functions;
  const needsTheDriver = wanted.file !== 'remove' && (wanted.functions !== undefined || grows(gpu, wanted));
  const obstacle = gpu.obstacles.find(({ blocks }) => blocks);
  if (obstacle && needsTheDriver && first?.action !== 'rebind' && first?.action !== 'wait') {
    return refusedPlan(gpu, wanted, [obstacleProblem(gpu.address, obstacle)]);
  }

  const wrongMode = modeRefusals(gpu, wanted);
  const layout = wrongMode.length > 0 ? { ...wanted, mode: undefined } : wanted;
  const arrangement = arrange(gpu, wanted);
  const isArranged = wrongMode.length === 0;
  const restarted = new Set(changesMode(gpu, layout) ? layout.vgpus : isArranged ? arrangement.moved : []);
  const vgpus = planVgpus(gpu, layout, isArranged ? arrangement : {}, restarted);
  const mode = planMode(gpu, layout);
  const instances = planInstances(gpu, layout, isArranged ? arrangement : {});

  const early = hasNoVfsEnabled(gpu) && first?.action === 'enable';
  const ofFunctions = (...actions: string[]): GpuChange[] => (later && actions.includes(later.action) ? [later] : []);
  const stages: Plan['stages'] = {
    ...NO_CHANGES,
    functions: [...(early ? [...instances.destroy, ...mode.mig] : []), ...(first ? [first] : [])],
    removals: [...vgpus.removals, ...(early ? [] : instances.destroy), ...ofFunctions('resize', 'bind')],
    modes: [...mode.mixedOff, ...ofFunctions('disable'), ...(early ? [] : mode.mig), ...mode.mixedOn],
    instances: instances.create,
    additions: [...vgpus.additions, ...planFile(gpu, layout, arrangement)],
  };

  const unresolved = layout.unresolved ?? [];
  const makesRoom = vgpus.removals.some(({ action }) => action === 'stop');
  let observeAgainAfter: Stage | undefined;
  if (first) observeAgainAfter = 'functions';
  else if (later?.action === 'resize' || (unresolved.length > 0 && makesRoom)) observeAgainAfter = 'removals';
  else if (mode.mig[0]?.action === 'mig' && !arrangement.instances) observeAgainAfter = 'modes';
  // A driver that cannot move vGPUs goes by the ids of the instances, which are known only once those exist.
  else if (instances.create.length > 0 && gpu.canPlace !== true) observeAgainAfter = 'instances';

  const { misfit } = arrangement;
  const refusals = [
    ...(first || makesRoom ? [] : unresolved.map((text) => unknownType(gpu, text))),
    ...wrongMode,
    ...functions.refusals,
    ...vgpus.refusals,
    ...doublePins(gpu, layout),
    ...(misfit && grows(gpu, wanted) ? [noRoom(gpu, wanted, misfit)] : []),
  ];
  return {
    gpu,
    layout,
    stages,
    observeAgainAfter,
    problems: [...refusals, ...doubtsOf(gpu, layout, arrangement, [...vgpus.removals, ...vgpus.additions])],
  };
}
