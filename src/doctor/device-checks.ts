/** Checks of the devices that `-u` or `--vm` asks about. On a whole host, none of these is a fault. */
import { isUuid } from '../common/names';
import type { Vm } from '../vms/vm';
import { asRoot, withoutGroup } from './advice';
import type { Check, Finding } from './check';
import { type DeviceState, needsOfGpu, startOf, stateOf } from './device-state';
import { makingFix, storingFix } from './making';
import type { Survey } from './survey';
import { type Topic, topic } from './topics';
import { shutdownFix } from './vm-fixes';
import { blockedBy, fixedDevicesOf } from './vm-devices';

interface Asked extends DeviceState {
  /** Undefined for `-u`. */
  readonly vm: Vm | undefined;
  /** What is out of order if no VM can open it. */
  readonly blocked: readonly Topic[];
}

function askedAbout(survey: Survey): Asked[] {
  const { id } = survey.focus;
  if (id !== undefined) return [{ ...stateOf(survey, id), vm: undefined, blocked: [] }];
  return survey.vmsInFocus.flatMap((vm) =>
    fixedDevicesOf(survey, vm)
      // Any number of containers can share a render node.
      .filter(({ device }) => device.via !== 'render-node')
      .map((named) => ({ ...named.state, vm, blocked: blockedBy(survey, named) })),
  );
}

function eachAsked(inspect: (asked: Asked, survey: Survey) => Omit<Finding, 'subject'> | false): Check['find'] {
  return (survey) =>
    askedAbout(survey).flatMap((asked) => {
      const found = inspect(asked, survey);
      const about = [asked.vm ? topic.vm(asked.vm) : topic.device(asked.id)];
      return found ? { subject: asked.id, about, ...found } : [];
    });
}

/** The checks of VMs speak of a device that a VM names and that is not running. */
export const DEVICE_CHECKS: readonly Check[] = [
  {
    id: 'device-unknown',
    severity: 'error',
    find: eachAsked(
      (asked, survey) =>
        !asked.vm &&
        !asked.isRunning &&
        !asked.isStored && {
          cause:
            asked.gpu?.address === asked.id
              ? 'it is a GPU, and not a vGPU'
              : 'no such device is running or defined. It may have been transient, and gone at a reboot',
          fix: makingFix(survey, asked),
          needs: [...needsOfGpu(survey, asked.gpu), topic.definition(asked.id)],
        },
    ),
  },
  {
    id: 'device-stopped',
    severity: 'error',
    find: eachAsked((asked, survey) => {
      const { id, vm, parent, isRunning, isAuto, file, vgpu } = asked;
      if (vm || isRunning || !(file ?? vgpu)) return false;
      const cause = `it is stored${parent === id ? '' : ` under ${parent}`}, but is not running${isAuto ? '' : ', and starts only when asked'}`;
      return { cause, ...startOf(survey, asked) };
    }),
  },
  {
    id: 'device-in-use',
    severity: 'error',
    find: eachAsked(({ id, vm, isRunning, blocked }, survey) => {
      const { usage, host } = survey;
      const holders = isRunning ? usage.likelyObstacle(id) : undefined;
      const isItsOwn = vm && (host.vms.isActive(vm) || usage.holders(id)?.some((holder) => holder.vm === vm.name));
      if (holders === undefined || isItsOwn || (vm && blocked.length === 0)) return false;
      return {
        cause: `it is in use by ${holders}, and serves one VM at a time`,
        fix: shutdownFix(survey, id, 'or give your VM another device'),
        blocks: blocked,
      };
    }),
  },
  {
    id: 'no-iommu-group',
    severity: 'error',
    find: eachAsked(
      ({ id, isRunning, blocked }, { usage }) =>
        isRunning && usage.groupNode(id) === undefined && { ...withoutGroup(id), blocks: blocked },
    ),
  },
  {
    id: 'device-transient',
    severity: 'warning',
    find: eachAsked(
      ({ id, isRunning, isStored, gpu, vgpu }) =>
        isRunning &&
        !isStored &&
        // One that is claimed is meant to be.
        vgpu?.claim === undefined && {
          cause: 'it is transient, so it will be gone after a reboot',
          fix: !isUuid(id) && gpu ? storingFix(gpu, id, vgpu?.type) : `mdevctl define -u ${id} --auto`,
          needs: gpu ? [topic.service(gpu.address)] : [],
        },
    ),
  },
  {
    id: 'holders-unchecked',
    severity: 'warning',
    find: eachAsked(
      ({ id, isRunning }, survey) =>
        isRunning &&
        survey.usage.holders(id) === null &&
        survey.usage.likelyObstacle(id) === undefined && {
          cause: "could not check whether a VM uses it, as only root sees other users' processes",
          fix: asRoot(survey),
        },
    ),
  },
];
