import { Failure } from '../common/errors';
import { counted, lines } from '../common/text';
import type { Check, Finding } from '../doctor/check';
import { DEFINITION_CHECKS } from '../doctor/definition-checks';
import { HOST_CHECKS } from '../doctor/host-checks';
import { type Survey, takeSurvey } from '../doctor/survey';
import { declareCommand } from '../options/command';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';

type Report = Finding & { readonly severity: Check['severity']; readonly check: string };

function reportLines({ severity, subject, cause, fix }: Report): string[] {
  return [`${severity}: ${subject}: ${cause}`, `  fix: ${fix}`];
}

function soundLine({ parents, definitions, running, scripts }: Survey): string {
  const checked = [
    counted(parents.length, 'parent'),
    counted(definitions.length, 'definition'),
    counted(running.size, 'running device'),
    counted(scripts.length, 'script'),
  ];
  return `All is well: checked ${checked.join(', ')} and autostart.`;
}

export const doctor = declareCommand({
  name: 'doctor',
  summary: 'Find out why a device is not there',
  synopsis: '[--dumpjson]',
  details: 'It only reads, and needs no root. The exit status is 1 if it finds an error, and 0 for warnings alone.',
  options: { dumpjson },
  examples: [['', 'Check the host, and get a command that mends each finding']],
  run(host, options) {
    const survey = takeSurvey(host);
    const reports = [...DEFINITION_CHECKS, ...HOST_CHECKS].flatMap((check) =>
      check.find(survey).map((finding): Report => ({ severity: check.severity, check: check.id, ...finding })),
    );
    const errors = reports.filter((report) => report.severity === 'error').length;
    const warnings = reports.length - errors;

    if (options.dumpjson) host.output.print(jsonDocument({ errors, warnings, findings: reports }));
    else host.output.print(lines(reports.length > 0 ? reports.flatMap(reportLines) : [soundLine(survey)]));
    if (errors > 0) throw new Failure(`found ${counted(errors, 'error')} and ${counted(warnings, 'warning')}`);
  },
});
