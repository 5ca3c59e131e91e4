/** Why a VM cannot use one device. An error means that it cannot. */
import { isUuid, type VfioId } from '../common/names';
import { shellWord } from '../common/text';
import type { Host } from '../host/host';
import { type StatusRow, statusRows } from '../operations/status';
import { withoutGroup } from './advice';
import { type Finding, type Report, runChecks } from './check';
import { DEFINITION_CHECKS } from './definition-checks';
import { type Survey, takeSurvey } from './survey';

function report(severity: Report['severity'], check: string, finding: Finding): Report {
  return { severity, check, ...finding };
}

function aboutRunning({ usage }: Survey, { id, gpu, defined, type }: StatusRow): Report[] {
  const holders = usage.likelyObstacle(id);
  const keep = isUuid(id)
    ? `mdevctl define -u ${id} --auto`
    : `mdevctl gpu set -p ${gpu} ${type ? `${type}=COUNT` : '--functions N'}`;
  return [
    holders !== undefined &&
      report('error', 'device-in-use', {
        subject: id,
        cause: `it is in use by ${holders}, and serves one VM at a time`,
        fix: 'virsh shutdown VM  # or give your VM another device',
      }),
    usage.groupNode(id) === undefined && report('error', 'no-iommu-group', withoutGroup(id)),
    !defined &&
      report('warning', 'device-transient', {
        subject: id,
        cause: 'it is transient, so it will be gone after a reboot',
        fix: keep,
      }),
  ].filter((each) => each !== false);
}

function aboutStopped({ parents }: Survey, rows: readonly StatusRow[]): Report[] {
  return rows.map(({ id, parent, gpu, start }) => {
    const throughGpu = gpu !== null && !parents.includes(parent);
    const fix = throughGpu
      ? `mdevctl gpu start -p ${gpu}`
      : `mdevctl start -u ${id}${rows.length > 1 ? ` -p ${shellWord(parent)}` : ''}`;
    const cause = `it is stored${parent === id ? '' : ` under ${parent}`}, but is not running${start === 'manual' ? ', and starts only when asked' : ''}`;
    return report('error', 'device-stopped', { subject: id, cause, fix });
  });
}

/** Those that the reports above say in other words. */
const SAID_ALREADY = ['auto-not-running', 'no-iommu-group'];

export async function examineDevice(host: Host, id: VfioId): Promise<Report[]> {
  const survey = await takeSurvey(host, id);
  const rows = host.log.muted(() => statusRows(host, id, undefined));
  const running = rows.find((row) => row.running);
  const ofFiles = isUuid(id)
    ? runChecks(
        DEFINITION_CHECKS.filter((check) => !SAID_ALREADY.includes(check.id)),
        survey,
      )
    : [];
  // Whatever is wrong with its files does not keep a VM from a device that runs.
  if (running) {
    return [...aboutRunning(survey, running), ...ofFiles.map((each): Report => ({ ...each, severity: 'warning' }))];
  }
  if (rows.length > 0 || ofFiles.some(({ severity }) => severity === 'error')) {
    return [...aboutStopped(survey, rows), ...ofFiles];
  }
  const cause = 'no such device is running or defined. It may have been transient, and gone at a reboot';
  const fix = isUuid(id)
    ? `mdevctl define -u ${id} -p PARENT -t TYPE --auto --start`
    : 'mdevctl gpu set -p GPU TYPE=COUNT';
  return [report('error', 'device-unknown', { subject: id, cause, fix })];
}
