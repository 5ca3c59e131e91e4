/** What `doctor` finds on a whole host, for one device, or for one VM. */
import { isUuid, type VfioId } from '../common/names';
import { counted, oneLine } from '../common/text';
import type { Host } from '../host/host';
import type { Vm } from '../vms/vm';
import { inOrderOfCause, type Report } from './causes';
import { type Found, runChecks } from './check';
import { ALL_CHECKS, CHECKS_OF_GPUS } from './checks';
import { DEFINITION_CHECKS } from './definition-checks';
import { DEVICE_CHECKS } from './device-checks';
import { stateOf } from './device-state';
import { type Survey, takeSurvey } from './survey';
import { topic } from './topics';

export interface Examination {
  readonly findings: Report[];
  /** What to say if there are none. */
  readonly ifSound: string;
}

export async function examineHost(host: Host): Promise<Examination> {
  const survey = await takeSurvey(host, {});
  const checked = [
    counted(survey.parents.length, 'parent'),
    counted(survey.gpus.length, 'GPU'),
    counted(survey.definitions.length, 'definition'),
    counted(survey.running.size, 'running device'),
    ...(host.vms.all().length > 0 ? [counted(host.vms.all().length, 'VM')] : []),
    counted(survey.scripts.length, 'script'),
  ];
  const findings = inOrderOfCause(runChecks(ALL_CHECKS, survey));
  return { findings, ifSound: `checked ${checked.join(', ')} and autostart` };
}

/** An error means that a VM cannot use the device. */
export async function examineDevice(host: Host, id: VfioId): Promise<Examination> {
  // Nothing about its GPU keeps a VM from a mediated device that runs.
  const only = isUuid(id) && host.sysfs.running(id) ? id : undefined;
  const survey = await takeSurvey(host, { id }, only);
  const checks = ALL_CHECKS.filter((check) => !only || !CHECKS_OF_GPUS.includes(check));
  // Nor does a fault in its files.
  const toned = checks.map((check) =>
    only && DEFINITION_CHECKS.includes(check) ? { ...check, severity: 'warning' as const } : check,
  );
  const found = runChecks([...DEVICE_CHECKS, ...toned], survey);
  const findings = inOrderOfCause(found, ({ about }) => about?.includes(topic.device(id)) === true);
  return { findings, ifSound: `${id} is running, and no VM is seen to use it` };
}

/** The checks keep their severities, so this is the error that follows from all that keeps the VM down. */
function verdictOn({ host }: Survey, vm: Vm, found: readonly Found[]): Found[] {
  if (!found.some(({ blocks }) => blocks?.includes(topic.vm(vm)))) return [];
  const cause = `this VM cannot start${host.vms.isActive(vm) ? ' again' : ''} with its devices`;
  const own = [topic.vm(vm)];
  return [{ severity: 'error', check: 'vm-cannot-start', subject: vm.name, cause, fix: '', about: own, needs: own }];
}

export async function examineVm(host: Host, vmName: string): Promise<Examination> {
  const survey = await takeSurvey(host, { vmName });
  const vms = survey.vmsInFocus;
  const found = runChecks([...DEVICE_CHECKS, ...ALL_CHECKS], survey);
  const topics = new Set(vms.map(topic.vm));
  const isWanted = ({ check, about = [], blocks = [] }: Found): boolean =>
    check === 'vm-unknown' || [...about, ...blocks].some((each) => topics.has(each));
  const findings = inOrderOfCause([...found, ...vms.flatMap((vm) => verdictOn(survey, vm, found))], isWanted);
  const ids = vms.flatMap(({ devices }) => devices.filter(({ id, request }) => request ?? stateOf(survey, id).isOurs));
  const state = vms.some((vm) => host.vms.isActive(vm)) ? 'is running with' : 'can get';
  const what =
    ids.length > 0 ? `${state} its ${ids.length > 1 ? 'devices' : 'device'}` : 'has no vGPU or mediated device';
  return { findings, ifSound: `${oneLine(vmName)} ${what}` };
}
