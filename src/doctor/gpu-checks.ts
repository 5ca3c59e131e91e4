/** Checks of each stored GPU against the host. */
import { byHand, inTurn, remarked } from '../common/fix';
import { groupBy, unique } from '../common/group';
import { parsePciAddress } from '../common/names';
import { shellWord, someOf } from '../common/text';
import { describeClients } from '../gpu/drivers/nvidia/sriov-manage';
import { hasNoVfsEnabled, type ObservedGpu } from '../gpu/model';
import { changesIn, type GpuChange, type Plan, problemsOf } from '../gpu/plan/changes';
import { storedMode } from '../gpu/plan/layout';
import type { Problem } from '../gpu/plan/problems';
import { asRoot, editingFix, hidingFix } from './advice';
import type { Check, Finding } from './check';
import { needsOfGpu } from './device-state';
import { describeOccupants, removable } from './freeing';
import { restoringFix } from './restoring';
import type { Survey } from './survey';
import { type Topic, topic } from './topics';

type Inspect = (gpu: ObservedGpu, plan: Plan, survey: Survey) => Omit<Finding, 'subject'> | false;

function eachStoredGpu(inspect: Inspect): Check['find'] {
  return (survey) =>
    survey.gpus.flatMap((gpu) => {
      const found = gpu.file?.settings && inspect(gpu, survey.restoring(gpu), survey);
      return found ? { subject: gpu.address, ...found } : [];
    });
}

function reasonsOf(plan: Plan, wanted: Problem['cause']): string[] {
  return problemsOf(plan, 'refused')
    .filter(({ cause }) => cause === wanted)
    .map(({ reason }) => reason);
}

function storedAndDown({ vgpus }: ObservedGpu): ObservedGpu['vgpus'] {
  return vgpus.filter(({ start, running }) => start === 'auto' && !running);
}

/** Who has the room that the stored vGPUs lack. */
function squatters(gpu: ObservedGpu, plan: Plan): string {
  const isShort = plan.problems.some(({ kind }) => kind === 'no-room' || kind === 'in-use');
  return isShort && removable(gpu).length > 0 ? `. It also runs ${describeOccupants(removable(gpu))}` : '';
}

/** sriov-manage fails while a program has the GPU open, and which GPU a program has cannot be told. */
function clients({ host }: Survey, gpu: ObservedGpu): string {
  const open = gpu.division?.functions === 'all' && hasNoVfsEnabled(gpu) ? describeClients(host) : '';
  return open && `${open}, which may have to end first`;
}

function needsOfLayout(survey: Survey, gpu: ObservedGpu): Topic[] {
  return [...needsOfGpu(survey, gpu), ...storedAndDown(gpu).map(({ id }) => topic.definition(id))];
}

/** The vGPUs that run are stored anew, with their ids. */
function replacingFix({ address, vgpus, division }: ObservedGpu, path: string): string {
  const running = vgpus.flatMap(({ running, type, claim }) => (running && !claim && type) || []);
  const counts = [...groupBy(running, (type) => type)].map(([type, { length }]) => shellWord(`${type}=${length}`));
  const adopt = division && counts.length > 0 ? ['mdevctl gpu set -p', address, ...counts].join(' ') : '';
  return remarked(
    inTurn(hidingFix(path), adopt),
    'or correct the file, which keeps the vGPUs that are not running too',
  );
}

/** One whose name spells an address in another way gets the name that counts, unless a file has that. */
function strayFix({ host: { gpuStore } }: Survey, path: string): string {
  const address = parsePciAddress(path.slice(gpuStore.directory.length + 1).replace(/\.json$/i, ''));
  return address && !gpuStore.addresses().includes(address)
    ? `mv -n ${shellWord(path)} ${shellWord(`${gpuStore.directory}/${address}.json`)}`
    : hidingFix(path);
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
    find: (survey) =>
      survey.gpus.flatMap((gpu) => {
        const { file } = gpu;
        if (!file?.fault) return [];
        const isDenied = file.fault.reason.endsWith('permission denied');
        return {
          subject: file.path,
          cause: file.fault.reason.replace(` ${file.path}`, ''),
          fix: isDenied ? asRoot(survey) : replacingFix(gpu, file.path),
          fixForConsequences: isDenied ? asRoot(survey) : editingFix(file.path),
          blocks: [topic.service(gpu.address)],
        };
      }),
  },
  {
    id: 'gpu-model-changed',
    severity: 'error',
    find: eachStoredGpu(({ address }, plan) => {
      const [reason] = reasonsOf(plan, 'model');
      if (reason === undefined) return false;
      const keep = `\`mdevctl gpu set -p ${address} --prune\` with types of the new card keeps the vGPUs' ids`;
      return {
        cause: reason.replace(address, 'it'),
        fix: remarked(`mdevctl gpu clear -p ${address}`, `but ${keep}`),
        fixForConsequences: byHand(`mdevctl gpu types -p ${address}`, `choose types, as ${keep}`),
        blocks: [topic.service(address)],
      };
    }),
  },
  {
    id: 'gpu-differs',
    severity: 'error',
    find: eachStoredGpu((gpu, plan, survey) => {
      const reasons = gpu.isStopped ? [] : reasonsOf(plan, 'conflict');
      return (
        reasons.length > 0 && {
          cause: `it cannot be brought up as stored: ${someOf(reasons, 4)}${squatters(gpu, plan)}`,
          fix: restoringFix(survey, gpu),
          about: storedAndDown(gpu).map(({ id }) => topic.device(id)),
          needs: needsOfLayout(survey, gpu),
          blocks: [topic.layout(gpu.address)],
        }
      );
    }),
  },
  {
    id: 'gpu-absent',
    severity: 'warning',
    find: eachStoredGpu(({ address, division, obstacles, isStopped }) => {
      if (division || (isStopped && obstacles.length > 0)) return false;
      const cause = 'it is stored, but no GPU that can be divided is at this address';
      const blocks = [topic.service(address)];
      // The card is there, and its driver is the trouble.
      if (obstacles.length > 0) {
        return { cause, fix: `mdevctl gpu start -p ${address}`, blocks, needs: [topic.driver(address)] };
      }
      return {
        cause,
        fix: remarked(`mdevctl gpu clear -p ${address}`, 'if it is gone for good'),
        fixForConsequences: byHand('lspci -D', 'the card has to come back, or the VM be given another device'),
        blocks,
      };
    }),
  },
  {
    id: 'gpu-stopped',
    severity: 'warning',
    find: ({ cards }) =>
      cards
        .filter(({ isStopped }) => isStopped)
        .map(({ address, vgpus }) => ({
          subject: address,
          cause: 'it is stopped for maintenance, so no vGPU is made on it',
          fix: remarked(`mdevctl gpu start -p ${address}`, 'once the maintenance is over'),
          about: vgpus.map(({ id }) => topic.device(id)),
          blocks: [topic.service(address)],
        })),
  },
  {
    id: 'gpu-not-restored',
    severity: 'warning',
    find: eachStoredGpu((gpu, plan, survey) => {
      const isBlocked = gpu.division !== null && reasonsOf(plan, 'obstacle').length > 0;
      const causes = [
        ...(isBlocked ? ['it is stored, but offers nothing'] : []),
        ...whatIsAmiss(plan),
        ...reasonsOf(plan, 'passing'),
      ];
      if (gpu.isStopped || causes.length === 0) return false;
      const differs = reasonsOf(plan, 'conflict').length > 0;
      return {
        cause: causes.slice(0, 8).join(', and ') + clients(survey, gpu) + (differs ? '' : squatters(gpu, plan)),
        fix: differs ? '' : restoringFix(survey, gpu),
        about: changesIn(plan).flatMap(({ action, id }) => (action === 'params' && id ? topic.device(id) : [])),
        needs: [...needsOfLayout(survey, gpu), topic.layout(gpu.address)],
        blocks: [topic.restore(gpu.address)],
      };
    }),
  },
  {
    id: 'questionable-gpu-file',
    severity: 'warning',
    find: ({ gpus }) =>
      gpus.flatMap(({ file }) =>
        file?.settings
          ? file.complaints.map((cause) => ({ subject: file.path, cause, fix: editingFix(file.path) }))
          : [],
      ),
  },
  {
    id: 'stray-gpu-file',
    severity: 'warning',
    find: (survey) =>
      survey.host.gpuStore.strays().map((path) => ({
        subject: path,
        cause: 'its name is not of the form 0000:41:00.0.json, so it is not read',
        fix: strayFix(survey, path),
      })),
  },
];
