/** Checks of each stored GPU against the host. */
import { groupBy, unique } from '../common/group';
import { shellWord, someOf } from '../common/text';
import type { Gpu } from '../gpu/model';
import { changesIn, type GpuChange, type Plan, problemsOf } from '../gpu/plan/changes';
import { storedMode } from '../gpu/plan/layout';
import type { Problem } from '../gpu/plan/problems';
import { planRestore } from '../gpu/plan/stored';
import type { Check, Finding } from './check';

function eachStoredGpu(inspect: (plan: Plan) => Omit<Finding, 'subject'> | false): Check['find'] {
  return ({ gpus }) =>
    gpus.flatMap((gpu) => {
      const found = gpu.file?.settings && inspect(planRestore(gpu));
      return found ? { subject: gpu.address, ...found } : [];
    });
}

function reasonsOf(plan: Plan, wanted: Problem['cause']): string[] {
  return problemsOf(plan, 'refused')
    .filter(({ cause }) => cause === wanted)
    .map(({ reason }) => reason);
}

/** The command that makes a GPU as stored, whatever is in the way. */
function forcefulSet(gpu: Gpu): string {
  const stored = gpu.vgpus.filter(({ start, type }) => start === 'auto' && type !== undefined);
  const counts = [...groupBy(stored, ({ type }) => type)].map(([type, { length }]) => shellWord(`${type}=${length}`));
  return ['mdevctl gpu set -p', gpu.address, '--prune', ...counts].join(' ');
}

function whatIsAmiss(plan: Plan): string[] {
  const byAction = groupBy(changesIn(plan), ({ action }) => action);
  const named = (changes: readonly GpuChange[]): string => someOf(changes.map(({ id, remark }) => `${id} (${remark})`));
  const causes = [...byAction].map(([action, changes]) => {
    if (action === 'start') return `it does not run the stored ${named(changes)}`;
    if (action === 'params') return `the parameters of ${named(changes)} are not the stored ones`;
    if (action === 'bind') return `its functions are not all bound as stored, to ${plan.layout.bind}`;
    if (action === 'tune') return `it lacks its stored ${changes[0].remark}`;
    if (action === 'wait') return 'its driver has not taken up its functions';
    if (['rebind', 'enable', 'resize'].includes(action)) return 'its stored functions are not enabled';
    return action.endsWith('-instance')
      ? 'its MIG instances are not as stored'
      : `it is not in its stored mode, ${storedMode(plan.gpu)}`;
  });
  return unique(causes);
}

export const STORED_GPU_CHECKS: readonly Check[] = [
  {
    id: 'unreadable-gpu-file',
    severity: 'error',
    find: ({ gpus }) =>
      gpus.flatMap(({ file }) => {
        if (!file?.fault) return [];
        return {
          subject: file.path,
          cause: file.fault.reason.replace(` ${file.path}`, ''),
          fix: `sudoedit ${shellWord(file.path)}`,
        };
      }),
  },
  {
    id: 'gpu-model-changed',
    severity: 'error',
    find: eachStoredGpu((plan) => {
      const [{ address }, [reason]] = [plan.gpu, reasonsOf(plan, 'model')];
      return reason !== undefined && { cause: reason.replace(address, 'it'), fix: `mdevctl gpu clear -p ${address}` };
    }),
  },
  {
    id: 'gpu-differs',
    severity: 'error',
    find: eachStoredGpu((plan) => {
      const reasons = reasonsOf(plan, 'conflict');
      return (
        reasons.length > 0 && {
          cause: `it cannot be brought up as stored: ${someOf(reasons, 4)}`,
          fix: forcefulSet(plan.gpu),
        }
      );
    }),
  },
  {
    id: 'gpu-absent',
    severity: 'warning',
    find: eachStoredGpu(
      ({ gpu: { address, division } }) =>
        !division && {
          cause: 'it is stored, but no GPU that can be divided is at this address',
          fix: `mdevctl gpu clear -p ${address}  # if it is gone for good`,
        },
    ),
  },
  {
    id: 'gpu-not-restored',
    severity: 'warning',
    find: eachStoredGpu((plan) => {
      const isBlocked = plan.gpu.division !== null && reasonsOf(plan, 'obstacle').length > 0;
      const causes = [
        ...(isBlocked ? ['it is stored, but offers nothing'] : []),
        ...whatIsAmiss(plan),
        ...reasonsOf(plan, 'passing'),
      ];
      if (causes.length === 0) causes.push(...problemsOf(plan, 'needs-tool').map(({ reason }) => reason));
      return (
        causes.length > 0 && {
          cause: causes.slice(0, 8).join(', and '),
          fix: `mdevctl gpu start -p ${plan.gpu.address}`,
        }
      );
    }),
  },
  {
    id: 'questionable-gpu-file',
    severity: 'warning',
    find: ({ gpus }) =>
      gpus.flatMap(({ file }) =>
        file?.settings
          ? file.complaints.map((cause) => ({ subject: file.path, cause, fix: `sudoedit ${shellWord(file.path)}` }))
          : [],
      ),
  },
  {
    id: 'stray-gpu-file',
    severity: 'warning',
    find: ({ host }) =>
      host.gpuStore.strays().map((path) => ({
        subject: path,
        cause: 'its name is not of the form 0000:41:00.0.json, so it is not read',
        fix: `mv ${shellWord(path)} ELSEWHERE`,
      })),
  },
];
