/** What could not be checked. It is a finding, so that "All is well" means that everything was. */
import { byHand } from '../common/fix';
import { isUuid } from '../common/names';
import { entriesOf } from '../common/settings';
import { shellWord } from '../common/text';
import { SEE_DRIVER_LOG, SRIOV_MANAGE_DONE } from '../gpu/drivers/nvidia/obstacles';
import type { ObservedGpu } from '../gpu/model';
import { changesIn, problemsOf } from '../gpu/plan/changes';
import { storedTuning } from '../gpu/plan/layout';
import { isUnknown } from '../gpu/unknown';
import { underRoot } from '../system/files';
import { INSTALLED_HOOK } from '../vms/hook';
import { isAsking } from '../vms/vm';
import { asRoot } from './advice';
import type { Check, Finding } from './check';
import type { Survey } from './survey';
import { type Topic, topic } from './topics';
import { devicesOf, isHookable, type Named } from './vm-devices';

/** What the vendor's tool has not told. A GPU on another driver has a finding for that. */
function untold(survey: Survey, gpu: ObservedGpu): string | undefined {
  const { address, division, obstacles, mode, otherTypes, instances, profiles } = gpu;
  if (!division || obstacles.some(({ check }) => check === 'gpu-driver')) return undefined;
  if (isUnknown(mode)) return `could not check its mode and its room: ${mode.unknown}`;
  const ofMig = mode === 'mig' ? [instances, profiles, otherTypes].find(isUnknown) : undefined;
  if (ofMig) return `could not check its MIG instances: ${ofMig.unknown}`;
  // A setting that cannot be read has its own check.
  const hasSettings = entriesOf(storedTuning(gpu)).some(([key]) => isUnknown(gpu.settings.has[key]?.value));
  const plan = gpu.file?.settings && !hasSettings ? survey.restoring(gpu) : undefined;
  // These are the doubts for which `gpu list` does not say whether the GPU is as stored.
  const [doubt] = plan && changesIn(plan).length === 0 ? problemsOf(plan, 'unchecked', 'needs-tool') : [];
  return doubt?.reason.replace(`on ${address}, `, '');
}

/** The VMs in focus for which a vGPU is yet to be made on this GPU. */
function dependingOn(survey: Survey, gpu: ObservedGpu): Topic[] {
  const mayNeedIt = ({ device, state }: Named): boolean =>
    !state.isRunning &&
    (state.gpu === gpu || (isAsking(device) && isUuid(device.id) && gpu.division?.vgpus === 'mdev'));
  return survey.vmsInFocus.filter((vm) => devicesOf(survey, vm).some(mayNeedIt)).map(topic.vm);
}

function ofGpu(survey: Survey, gpu: ObservedGpu): Finding | [] {
  const { machine, tools } = survey.host;
  const cause = untold(survey, gpu);
  if (cause === undefined) return [];
  const found = { subject: gpu.address, cause, about: dependingOn(survey, gpu), blocks: [topic.tool(gpu.address)] };
  if (gpu.features.tool !== null && tools.runsOf('sriov-manage').length > 0) {
    return { ...found, cause: `${cause}, as that would spoil the run of sriov-manage`, fix: SRIOV_MANAGE_DONE };
  }
  if (!machine.isRoot() && !isUnknown(gpu.mode)) return { ...found, fix: asRoot(survey) };
  const cure = /neither in|on the PATH/.test(cause)
    ? "install the vendor's vGPU host driver, which has the tool"
    : 'see why the driver does not answer. After an upgrade of the driver, reboot';
  return { ...found, fix: byHand(SEE_DRIVER_LOG, cure) };
}

export const GPU_UNCHECKED: Check = {
  id: 'gpu-unchecked',
  severity: 'warning',
  find: (survey) => survey.gpus.flatMap((gpu) => ofGpu(survey, gpu)),
};

export const VMS_UNCHECKED: Check = {
  id: 'vms-unchecked',
  severity: 'warning',
  find(survey) {
    const { host, focus, vmsInFocus } = survey;
    const inFocus = [...(focus.id ? [topic.device(focus.id)] : []), ...vmsInFocus.map(topic.vm)];
    const unread = host.vms.unread();
    const denied = unread.filter(({ isDenied }) => isDenied).sort((a, b) => a.path.length - b.path.length);
    // libvirt keeps every domain's file for root, and one finding says that for all.
    const files = [...denied.slice(0, 1), ...unread.filter(({ isDenied }) => !isDenied)].map(
      ({ path, reason, isDenied }): Finding => ({
        subject: path,
        cause: `could not check the devices that VMs name here${isDenied && denied.length > 1 ? ', and in other files' : ''}: ${reason}`,
        fix: isDenied ? asRoot(survey) : byHand(`cat ${shellWord(path)}`, 'correct this file, or remove it'),
        about: isDenied ? inFocus : [],
        blocks: [topic.vmFiles],
      }),
    );
    const hooked = host.vms.all().filter(isHookable);
    if (hooked.length === 0 || host.vms.hookState() !== 'unknown') return files;
    const [subject, cause] = [
      underRoot(host.root, INSTALLED_HOOK),
      "could not check libvirt's hook: permission denied",
    ];
    return [...files, { subject, cause, fix: asRoot(survey), about: hooked.map(topic.vm) }];
  },
};
