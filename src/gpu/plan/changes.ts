/** A plan, as plain data. A dry run prints it, and operations/gpu/runner.ts performs it. */
import type { Change } from '../../common/change';
import type { Device } from '../../common/device';
import type { SettingValues } from '../../common/settings';
import type { Binding } from '../../common/vgpu';
import type { GpuSettings } from '../../config/gpu-format';
import type { Gpu, Instance, PresentVgpu } from '../model';
import type { Tuning } from '../settings';
import type { Layout, PlacedVgpu, WantedVgpu } from './layout';
import type { Problem } from './problems';

/** A change to a GPU as a whole, which its driver performs. */
export type DriverChange = Change &
  (
    | { readonly action: 'rebind' | 'disable' | 'mixed' | 'one-size' | 'mig' | 'mig-off' }
    | { readonly action: 'enable' | 'resize'; readonly count: number; readonly settings: SettingValues }
    | { readonly action: 'tune'; readonly tuning: Tuning }
    | { readonly action: 'bind'; readonly bind: Binding }
    | { readonly action: 'create-instance' | 'complete-instance' | 'destroy-instance'; readonly instance: Instance }
  );

/** A change that is made in the same way for every driver. */
export type CommonChange = Change &
  (
    | { readonly action: 'wait' | 'forget' | 'close' | 'reopen' }
    | { readonly action: 'stop'; readonly vgpu: PresentVgpu }
    | { readonly action: 'start'; readonly vgpu: WantedVgpu; readonly placement: number | undefined }
    | { readonly action: 'params'; readonly vgpu: PlacedVgpu }
    | { readonly action: 'define' | 'modify' | 'undefine'; readonly device: Device }
    | { readonly action: 'store'; readonly settings: GpuSettings }
  );

export type GpuChange = DriverChange | CommonChange;

const COMMON_ACTIONS: readonly string[] = [
  'wait',
  'forget',
  'close',
  'reopen',
  'stop',
  'start',
  'params',
  'define',
  'modify',
  'undefine',
  'store',
] satisfies CommonChange['action'][];

export function isCommonChange(change: GpuChange): change is CommonChange {
  return COMMON_ACTIONS.includes(change.action);
}

/** Every GPU of a command goes through one before any begins the next, so that all removals come before any addition. */
export const STAGES = ['functions', 'removals', 'modes', 'instances', 'additions'] as const;
export type Stage = (typeof STAGES)[number];

export interface Plan {
  readonly gpu: Gpu;
  readonly layout: Layout;
  readonly stages: Readonly<Record<Stage, readonly GpuChange[]>>;
  /** The driver shows more once this stage is done. The later ones are a forecast, and are planned again then. */
  readonly observeAgainAfter?: Stage | undefined;
  readonly problems: readonly Problem[];
}

export const NO_CHANGES: Plan['stages'] = { functions: [], removals: [], modes: [], instances: [], additions: [] };

/** All of them, if there is no `last`. */
export function stagesUpTo(last: Stage | undefined): readonly Stage[] {
  return last === undefined ? STAGES : STAGES.slice(0, STAGES.indexOf(last) + 1);
}

export function withoutStages(plan: Plan, done: readonly Stage[]): Plan {
  return { ...plan, stages: { ...plan.stages, ...Object.fromEntries(done.map((stage) => [stage, []])) } };
}

export function changesIn({ stages }: Plan): GpuChange[] {
  return STAGES.flatMap((stage) => stages[stage]);
}

export function problemsOf({ problems }: Plan, ...severities: Problem['severity'][]): Problem[] {
  return problems.filter(({ severity }) => severities.includes(severity));
}

export function refusedPlan(gpu: Gpu, layout: Layout, problems: readonly Problem[]): Plan {
  return { gpu, layout, stages: NO_CHANGES, problems };
}

/** The fields of a change to the GPU as a whole. */
export function onGpu({ address }: Gpu, remark?: string): Omit<Change, 'action'> {
  return { id: address, parent: address, remark };
}
