/** NVIDIA's vGPU host driver. */
import type { GpuDriver } from '../driver';
import { obstaclesAmong } from '../obstacles';
import { ONLY_SRIOV } from '../sriov';
import { NVIDIA_ASSUMPTIONS } from './assumptions';
import { NVIDIA_REASONS, offersNothing } from './obstacles';
import { hasGpuInstance, readPlacement } from './placement-files';
import { withPlacements } from './placements';
import { schedulerFacts } from './scheduler';
import { NvidiaSession } from './session';
import { toolFacts } from './smi';
import { NVIDIA_KINDS } from './vfio';

const UNASKED = { unknown: 'nvidia-smi was not asked' };

export const NVIDIA_DRIVER: GpuDriver = {
  features: {
    tool: 'nvidia-smi',
    hasModes: true,
    hasParams: true,
    placementParam: 'vgpu-placement-id',
    typePrefix: 'nvidia-',
    whatHas: {
      mixed: "That needs NVIDIA's driver 550 or later, and a card that supports it.",
      mig: '`mdevctl gpu types` lists what it has.',
      params: '',
      bind: ONLY_SRIOV,
    },
  },
  kinds: NVIDIA_KINDS,
  unasked: toolFacts({}, UNASKED),
  // While sriov-manage runs, a GPU looks broken, and our nvidia-smi would make that run fail.
  isBusy: ({ tools }, kind) => kind.functions === 'all' && tools.runsOf('sriov-manage').length > 0,
  completeCatalogue: withPlacements,
  placementOf: readPlacement,
  hasGpuInstance,
  settingsOf: () => schedulerFacts(UNASKED, UNASKED),
  findObstacles: (evidence) => (offersNothing(evidence) ? obstaclesAmong(NVIDIA_REASONS, evidence) : []),
  assumptions: NVIDIA_ASSUMPTIONS,
  connect: (host, patience) => new NvidiaSession(host, patience),
};
