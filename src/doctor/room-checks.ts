/** Checks of room: who has what a stored device needs, and what lies unused. */
import { byHand, remarked } from '../common/fix';
import { someOf } from '../common/text';
import type { ObservedGpu } from '../gpu/model';
import { released } from '../gpu/plan/bookings';
import { changesIn } from '../gpu/plan/changes';
import { isMigBacked, storedMode } from '../gpu/plan/layout';
import { ifKnown } from '../gpu/unknown';
import type { Check, Finding } from './check';
import { type DeviceState, refusalToStart, stateOf } from './device-state';
import { describeOccupants, fewestOf, freeingFix, removable } from './freeing';
import { planOfSet } from './making';
import { lostBy, pruneCommand, storedCounts } from './restoring';
import type { Survey } from './survey';
import { topic } from './topics';
import { stoppedForVms } from './vm-checks';

type Lack = Pick<Finding, 'cause' | 'fix'> | undefined;

function lackOnGpu(survey: Survey, state: DeviceState, gpu: ObservedGpu): Lack {
  const refusal = refusalToStart(state, gpu);
  if (refusal?.kind !== 'no-room' && refusal?.kind !== 'in-use') return undefined;
  const inTheWay = fewestOf(
    removable(gpu),
    (gone) =>
      !refusalToStart(
        state,
        released(gpu, (vgpu) => gone.some((each) => each === vgpu)),
      ),
  );
  const occupants = gpu.vgpus.filter(({ running, start }) => running || start === 'auto');
  return {
    cause: `${refusal.reason}. It has ${describeOccupants(occupants.filter(({ id }) => id !== state.id))}`,
    fix: inTheWay?.length
      ? freeingFix(survey, inTheWay)
      : byHand(
          `mdevctl gpu list -p ${gpu.address}`,
          'stored vGPUs own the room, so give one up, or choose a smaller type',
        ),
  };
}

/** A parent that is no GPU tells only how many more it takes. */
function lackOnParent({ host, running, usage, definitionsOf }: Survey, { file }: DeviceState): Lack {
  if (!file || host.sysfs.availableInstances(file.parent, file.definition.type) !== 0) return undefined;
  const occupants = [...running.values()].filter(({ parent }) => parent === file.parent);
  const described = occupants.map(({ uuid }) => `${uuid} [${usage.likelyObstacle(uuid) ?? 'idle'}]`);
  const spare = occupants.find(
    ({ uuid, type }) =>
      type === file.definition.type &&
      usage.likelyObstacle(uuid) === undefined &&
      !definitionsOf(uuid).some(({ definition }) => definition.start === 'auto'),
  );
  return {
    cause: `${file.parent} has no instance of ${file.definition.type} available, and runs ${someOf(described) || 'nothing'}`,
    fix: spare ? `mdevctl stop -u ${spare.uuid}` : byHand('mdevctl status', 'stop a device on that parent'),
  };
}

/** An instance in which nothing runs, and no stored vGPU belongs. */
function emptyInstancesOf(gpu: ObservedGpu): string[] {
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const isSettled = gpu.vgpus.every((vgpu) =>
    vgpu.running ? typeof vgpu.placement === 'number' : vgpu.start !== 'auto',
  );
  if (storedMode(gpu) !== 'mig' || gpu.isStopped || !isSettled) return [];
  const taken = [
    ...running.map(({ placement }) => placement),
    ...(gpu.file?.settings?.instances ?? []).map(({ start }) => start),
  ];
  return (ifKnown(gpu.instances) ?? []).flatMap(({ name, start }) =>
    taken.includes(start) ? [] : `${name} at ${start}`,
  );
}

/** Only --prune destroys an instance. With a count of 0 for a type that the GPU does not have, it spares every vGPU. */
function emptyingFix(gpu: ObservedGpu): string {
  const unused = gpu.catalogue.find((type) => isMigBacked(type) && !gpu.vgpus.some((vgpu) => vgpu.type === type.id));
  const counts = [storedCounts(gpu), ...(unused ? [[{ text: unused.id, count: 0 }]] : [])].find((each) => {
    const planned = planOfSet(gpu, { counts: each, prune: true });
    return (
      planned && lostBy(planned).length === 0 && changesIn(planned).some(({ action }) => action === 'destroy-instance')
    );
  });
  return counts
    ? remarked(pruneCommand(gpu, counts), 'it removes no vGPU')
    : byHand(`mdevctl gpu list -p ${gpu.address}`, "destroy the instance with the vendor's tool");
}

export const ROOM_CHECKS: readonly Check[] = [
  {
    id: 'no-room',
    severity: 'warning',
    find(survey) {
      const { focus, host } = survey;
      const wanted = focus.id
        ? [stateOf(survey, focus.id)]
        : host.vms.all().flatMap((vm) => stoppedForVms(survey, vm).map(({ state }) => state));
      return [...new Map(wanted.map((state) => [state.id, state])).values()].flatMap((state) => {
        const { id, gpu, isRunning, isStored, isAuto } = state;
        // The checks of stored GPUs speak for their auto vGPUs.
        if (isRunning || !isStored || (isAuto && gpu?.file)) return [];
        const lack = gpu ? lackOnGpu(survey, state, gpu) : lackOnParent(survey, state);
        return lack ? { subject: id, ...lack, blocks: [topic.room(id)] } : [];
      });
    },
  },
  {
    id: 'empty-instance',
    severity: 'warning',
    find: ({ gpus }) =>
      gpus.flatMap((gpu) => {
        const empty = emptyInstancesOf(gpu);
        if (empty.length === 0) return [];
        const cause = `no vGPU runs in or is stored for its MIG ${empty.length > 1 ? 'instances' : 'instance'} ${someOf(empty)}, whose room no type of another profile can use`;
        return { subject: gpu.address, cause, fix: emptyingFix(gpu) };
      }),
  },
];
