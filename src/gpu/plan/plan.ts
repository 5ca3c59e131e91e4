/** The planner: from a GPU as it is and a layout, the changes that lead from the one to the other. It only computes. */
import { type Gpu, hasNoVfsEnabled } from '../model';
import { type GpuChange, NO_CHANGES, type Plan, refusedPlan, type Stage } from './changes';
import { doubtsOf } from './doubts';
import { planFunctions } from './functions';
import type { Layout } from './layout';
import { modeRefusals, planInstances, planMode } from './modes';
import { noRoom } from './no-room';
import { doublePins } from './params';
import { obstacleProblem, unknownType } from './problems';
import { arrange, changesMode, grows } from './room';
import { planSettings } from './settings';
import { makesSomething, planMark, stoppedRefusals } from './stopped';
import { planFile, planVgpus } from './vgpus';

export function plan(gpu: Gpu, wanted: Layout): Plan {
  if (gpu.isStopped && makesSomething(gpu, wanted)) return refusedPlan(gpu, wanted, stoppedRefusals(gpu));
  const settings = planSettings(gpu, wanted);
  const functions = planFunctions(gpu, wanted, settings);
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
  const restarted = new Set(
    changesMode(gpu, layout) || settings.restartsVgpus ? layout.vgpus : isArranged ? arrangement.moved : [],
  );
  const vgpus = planVgpus(gpu, layout, isArranged ? arrangement : {}, restarted);
  const mode = planMode(gpu, layout);
  const instances = planInstances(gpu, layout, isArranged ? arrangement : {});

  const mark = planMark(gpu, layout);
  const early = hasNoVfsEnabled(gpu) && first?.action === 'enable';
  const ofFunctions = (...actions: string[]): GpuChange[] => (later && actions.includes(later.action) ? [later] : []);
  const stages: Plan['stages'] = {
    ...NO_CHANGES,
    functions: [...mark.close, ...(early ? [...instances.destroy, ...mode.mig] : []), ...(first ? [first] : [])],
    removals: [...vgpus.removals, ...(early ? [] : instances.destroy), ...ofFunctions('resize', 'bind')],
    modes: [
      ...mode.mixedOff,
      ...settings.giveBack,
      ...ofFunctions('disable'),
      ...(early ? [] : mode.mig),
      ...settings.tune,
      ...mode.mixedOn,
    ],
    instances: instances.create,
    additions: [
      ...vgpus.additions,
      ...planFile(gpu, layout, arrangement, vgpus.removals.length + vgpus.additions.length > 0),
      ...mark.reopen,
    ],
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
  const lackOfRoom = misfit && grows(gpu, wanted) ? [noRoom(gpu, wanted, misfit)] : [];
  // --restart is not advised where the vGPUs would not fit afterwards.
  const lacksOnlyRestart = wrongMode.length > 0 && modeRefusals(gpu, { ...wanted, restart: true }).length === 0;
  const refusals = [
    ...(first || makesRoom ? [] : unresolved.map((text) => unknownType(gpu, text))),
    ...(lacksOnlyRestart ? lackOfRoom : []),
    ...wrongMode,
    ...settings.problems,
    ...functions.refusals,
    ...vgpus.refusals,
    ...doublePins(gpu, layout),
    ...(lacksOnlyRestart ? [] : lackOfRoom),
  ];
  return {
    gpu,
    layout,
    stages,
    observeAgainAfter,
    problems: [...refusals, ...doubtsOf(gpu, layout, arrangement, [...vgpus.removals, ...vgpus.additions])],
  };
}
