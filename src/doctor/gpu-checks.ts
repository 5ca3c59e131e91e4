/** Checks of each stored GPU against the host. */
import { groupBy } from '../common/group';
import { shellWord, someOf } from '../common/text';
import { describeVgpu } from '../common/vgpu';
import { readyPlaces } from '../operations/gpu/functions';
import type { GpuState } from '../operations/gpu/inventory';
import type { Member } from '../operations/gpu/kind';
import { otherModel } from '../operations/gpu/lookup';
import { lacksStoredFunctions, missingVgpus } from '../operations/gpu/restore';
import { slotOf } from '../operations/gpu/selection';
import type { Host } from '../host/host';
import type { Check, Finding } from './check';

function eachStoredGpu(inspect: (state: GpuState, host: Host) => Omit<Finding, 'subject'> | undefined): Check['find'] {
  return ({ gpus, host }) =>
    gpus.flatMap((state) => {
      const found = state.file?.settings && inspect(state, host);
      return found ? { subject: state.address, ...found } : [];
    });
}

/** The stored vGPUs that `gpu start` cannot bring up, as another is in their place or the interface has changed. */
function stuckVgpus(host: Host, state: GpuState): Member[] {
  const { gpu, members } = state;
  if (!gpu || readyPlaces(host, gpu) === 0 || otherModel(state)) return [];
  const isTaken = (vgpu: Member): boolean =>
    members.some((other) => other !== vgpu && other.running && slotOf(gpu, other) === slotOf(gpu, vgpu));
  return missingVgpus(host, state).filter((vgpu) => isTaken(vgpu) || gpu.kind.carver?.canMake(gpu, vgpu) === false);
}

/** The arguments of `gpu set` that say what is stored. */
function storedCounts({ members }: GpuState): string[] {
  const stored = members.filter(({ start, type }) => start === 'auto' && type !== undefined);
  return [...groupBy(stored, ({ type }) => type)].map(([type, { length }]) => shellWord(`${type}=${length}`));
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
    find: eachStoredGpu((state) => {
      const mismatch = otherModel(state);
      return (
        mismatch && {
          cause: mismatch.reason.replace(state.address, 'it'),
          fix: `mdevctl gpu clear -p ${state.address}`,
        }
      );
    }),
  },
  {
    id: 'gpu-differs',
    severity: 'error',
    find: eachStoredGpu((state, host) => {
      const stuck = stuckVgpus(host, state);
      if (stuck.length === 0) return undefined;
      return {
        cause: `the stored ${someOf(stuck.map(describeVgpu))} cannot start: another type is in its place, or the GPU's interface or functions have changed`,
        fix: ['mdevctl gpu set -p', state.address, '--prune', ...storedCounts(state)].join(' '),
      };
    }),
  },
  {
    id: 'gpu-absent',
    severity: 'warning',
    find: eachStoredGpu(({ address, gpu }) =>
      gpu
        ? undefined
        : {
            cause: 'it is stored, but no GPU that can be divided is at this address',
            fix: `mdevctl gpu clear -p ${address}  # if it is gone for good`,
          },
    ),
  },
  {
    id: 'gpu-not-restored',
    severity: 'warning',
    find: eachStoredGpu((state, host) => {
      if (!state.gpu || otherModel(state)) return undefined;
      const stuck = stuckVgpus(host, state);
      const missing = missingVgpus(host, state).filter((vgpu) => !stuck.includes(vgpu));
      const causes = [
        lacksStoredFunctions(state) && 'its stored functions are not enabled',
        missing.length > 0 && `it does not run the stored ${someOf(missing.map(describeVgpu))}`,
      ].filter(Boolean);
      return causes.length > 0
        ? { cause: causes.join(', and '), fix: `mdevctl gpu start -p ${state.address}` }
        : undefined;
    }),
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
