/** The commands that hooks, schedulers and monitoring run again and again. */
import { gpuList } from './commands/gpu-list';
import { gpuRelease } from './commands/gpu-release';
import { gpuSet } from './commands/gpu-set';
import { gpuTake } from './commands/gpu-take';
import { gpuTypes } from './commands/gpu-types';
import { status } from './commands/status';
import { vmPrepare } from './commands/vm-prepare';
import { vmRelease } from './commands/vm-release';
import { programWith } from './launch/part';

export const main = programWith([status, gpuList, gpuTypes, gpuSet, gpuTake, gpuRelease, vmPrepare, vmRelease]);
