import { Failure } from '../common/errors';
import type { VfioId } from '../common/names';
import { counted, lines } from '../common/text';
import { type Report, runChecks } from '../doctor/check';
import { ALL_CHECKS } from '../doctor/checks';
import { examineDevice } from '../doctor/device';
import { type Survey, takeSurvey } from '../doctor/survey';
import type { Host } from '../host/host';
import { declareCommand } from '../options/command';
import { vfioIdValue } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';

function reportLines({ severity, subject, cause, fix }: Report): string[] {
  return [`${severity}: ${subject}: ${cause}`, `  fix: ${fix}`];
}

function soundLine({ parents, gpus, definitions, running, scripts }: Survey): string {
  const checked = [
    counted(parents.length, 'parent'),
    counted(gpus.length, 'GPU'),
    counted(definitions.length, 'definition'),
    counted(running.size, 'running device'),
    counted(scripts.length, 'script'),
  ];
  return `All is well: checked ${checked.join(', ')} and autostart.`;
}

async function examine(host: Host, id: VfioId | undefined): Promise<{ reports: Report[]; ifSound: string }> {
  if (id !== undefined) {
    return {
      reports: await examineDevice(host, id),
      ifSound: `All is well: ${id} is running, and no VM is seen to use it.`,
    };
  }
  const survey = await takeSurvey(host);
  return { reports: runChecks(ALL_CHECKS, survey), ifSound: soundLine(survey) };
}

export const doctor = declareCommand({
  name: 'doctor',
  summary: 'Find out why a device is not there',
  synopsis: '[-u UUID] [--dumpjson]',
  details: 'It only reads, and needs no root. The exit status is 1 if it finds an error, and 0 for warnings alone.',
  options: {
    uuid: {
      short: 'u',
      value: vfioIdValue('UUID', 'uuids'),
      help: 'Say why a VM cannot use this device, or this function',
    },
    dumpjson,
  },
  examples: [
    ['', 'Check the host, and get a command that mends each finding'],
    ['-u $UUID', 'Find out why a VM does not get its device'],
  ],
  async run(host, options) {
    const { reports, ifSound } = await examine(host, options.uuid);
    const errors = reports.filter((report) => report.severity === 'error').length;
    const warnings = reports.length - errors;

    if (options.dumpjson) host.output.print(jsonDocument({ errors, warnings, findings: reports }));
    else host.output.print(lines(reports.length > 0 ? reports.flatMap(reportLines) : [ifSound]));
    if (errors > 0) throw new Failure(`found ${counted(errors, 'error')} and ${counted(warnings, 'warning')}`);
  },
});
