/** The planner: from a GPU as it is and a layout, the changes that lead from the one to the other. It only computes. */
import { quote, someOf } from '../../common/text';
import { describeTypes } from '../../common/type-names';
import { hasNoVfsEnabled, type ObservedGpu } from '../model';
import { describeObstacle } from '../obstacles';
import type { Arrangement } from './arrangement';
import { type GpuChange, NO_CHANGES, type Plan, refusedPlan, type Stage } from './changes';
import { planFunctions } from './functions';
import { type Layout, storedMode } from './layout';
import { MODE_NAMES, modeRefusals, planInstances, planMode } from './modes';
import { conflict, noRoom, type Problem, refused } from './problems';
import { arrange, changesMode } from './room';
import { planFile, planVgpus } from './vgpus';

export function unknownType({ address, catalogue, isCatalogueWhole, toolFault }: ObservedGpu, text: string): Problem {
  const known = catalogue.length > 0 ? `Its types are ${describeTypes(catalogue)}.` : 'It lists no types at present.';
  const hint = ` While vGPUs run, its driver lists only what fits beside them${toolFault ? `, and ${toolFault}` : ''}. --prune makes room, and an id such as nvidia-1150 names one that runs.`;
  return conflict(
    `${address} does not offer the type ${quote(text)}`,
    isCatalogueWhole ? known : known + hint,
    'unknown-type',
  );
}

/** Whether any vGPU is to start, or to be stored anew. What runs already is proof enough that it fits. */
function grows(gpu: ObservedGpu, layout: Layout): boolean {
  const isNew = layout.vgpus.some(
    ({ runs, start, from }) => (runs && !from?.running) || (start === 'auto' && from?.start !== 'auto'),
  );
  return isNew || changesMode(gpu, layout);
}

/** Without nvidia-smi, sysfs serves for one-size mode, and for a stored mode in which vGPUs run already. */
function needsToolForMode(gpu: ObservedGpu, { mode }: Layout): boolean {
  if (gpu.mode !== undefined || mode === undefined || gpu.isLeftOnPfStub) return false;
  const stored = storedMode(gpu) ?? 'one-size';
  return mode !== stored || (mode !== 'one-size' && !gpu.vgpus.some(({ running }) => running));
}

/** What a plan cannot know, and whether that keeps it from running. */
function doubtsOf(
  gpu: ObservedGpu,
  layout: Layout,
  arrangement: Arrangement,
  changes: readonly GpuChange[],
): Problem[] {
  const { address, toolFault = 'nvidia-smi was not asked' } = gpu;
  const isModeUnknown =
    gpu.mode === undefined &&
    layout.mode !== undefined &&
    (layout.mode !== 'one-size' || needsToolForMode(gpu, layout));
  const unchecked = [
    layout.unresolved?.length &&
      `the types ${someOf(layout.unresolved)}, which its driver lists only once it has functions and room`,
    isModeUnknown && 'its mode',
    arrangement.unchecked,
  ].filter((what) => typeof what === 'string');
  const touchesVgpus = changes.some(({ action }) => action === 'start' || action === 'stop');
  const isBlind =
    layout.file !== 'remove' &&
    !gpu.isLeftOnPfStub &&
    (needsToolForMode(gpu, layout) || (arrangement.needsTool && touchesVgpus && grows(gpu, layout)));
  const reason = `cannot set ${address} up in ${MODE_NAMES[layout.mode ?? 'mig']} without nvidia-smi: ${toolFault}`;
  const why = gpu.mode === undefined && gpu.toolFault ? `: ${gpu.toolFault}` : '';
  const advice = "Run as root, and check that NVIDIA's driver is up.";
  return [
    ...(isBlind ? [{ severity: 'needs-tool', cause: 'passing', reason, advice, kind: 'driver' } as const] : []),
    ...unchecked.map((what): Problem => ({
      severity: 'unchecked',
      cause: 'passing',
      reason: `on ${address}, could not check ${what}${why}`,
    })),
  ];
}

export function plan(gpu: ObservedGpu, wanted: Layout): Plan {
  const functions = planFunctions(gpu, wanted);
  const { first, later } = functions;
  const needsTheDriver = wanted.file !== 'remove' && (wanted.functions !== undefined || grows(gpu, wanted));
  const obstacle = gpu.obstacles.find(({ blocks }) => blocks);
  if (obstacle && needsTheDriver && first?.action !== 'rebind' && first?.action !== 'wait') {
    const { reason, advice } = describeObstacle(gpu.address, obstacle);
    return refusedPlan(gpu, wanted, [refused('obstacle', reason, advice, 'driver')]);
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

  const { misfit } = arrangement;
  const refusals = [
    ...(first || makesRoom ? [] : unresolved.map((text) => unknownType(gpu, text))),
    ...wrongMode,
    ...functions.refusals,
    ...vgpus.refusals,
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
