import { Failure } from '../common/errors';
import { counted, lines, oneLine } from '../common/text';
import type { Report } from '../doctor/causes';
import { examineDevice, examineHost, examineVm } from '../doctor/examine';
import { declareCommand } from '../options/command';
import { vfioIdValue } from '../options/gpu';
import { dumpjson, excludes, textValue } from '../options/shared';
import { jsonDocument } from '../output/listing';

/** What follows from a finding is indented under it, and has a fix of its own only where it takes more. */
function reportLines(findings: readonly Report[]): string[] {
  const causeOf = ({ caused_by }: Report): Report | undefined => findings[caused_by ?? -1];
  const indentOf = (finding: Report): string => {
    const cause = causeOf(finding);
    return cause ? `${indentOf(cause)}  ` : '';
  };
  return findings.flatMap((finding) => {
    const [{ severity, subject, cause, fix }, indent] = [finding, indentOf(finding)];
    const line = `${indent}${severity}: ${oneLine(subject)}: ${oneLine(cause)}`;
    return fix === causeOf(finding)?.fix ? line : [line, `${indent}  fix: ${fix}`];
  });
}

export const doctor = declareCommand({
  name: 'doctor',
  summary: 'Find out why a device is not there, or a VM does not start',
  synopsis: '[-u UUID | --vm NAME] [--strict] [--dumpjson]',
  details:
    'It only reads. It lists each cause with a fix, and under it what follows from it. What it could not check, as without root, is a warning. The exit status is 1 if it finds an error.',
  options: {
    uuid: {
      short: 'u',
      value: vfioIdValue('UUID', 'uuids'),
      help: 'Say why a VM cannot use this device, or this function',
    },
    vm: { value: textValue('NAME', 'domains'), help: 'Say why this VM, of libvirt or Proxmox, cannot get its devices' },
    strict: { help: 'Exit 1 on a warning too' },
    dumpjson,
  },
  rules: [excludes('uuid', 'vm')],
  examples: [
    ['', 'Check the host, and get a command that mends each finding'],
    ['--vm desk-7', 'Find out why a VM does not start'],
    ['-u $UUID', 'Find out why a device is not there'],
  ],
  async run(host, { uuid, vm, strict, dumpjson }) {
    const examining = uuid ? examineDevice(host, uuid) : vm === undefined ? examineHost(host) : examineVm(host, vm);
    const { findings, ifSound } = await examining;
    const errors = findings.filter(({ severity }) => severity === 'error').length;
    const warnings = findings.length - errors;

    if (dumpjson) host.output.print(jsonDocument({ errors, warnings, findings }));
    else host.output.print(lines(findings.length > 0 ? reportLines(findings) : [`All is well: ${ifSound}.`]));
    if (errors > 0 || (strict && warnings > 0)) {
      throw new Failure(`found ${counted(errors, 'error')} and ${counted(warnings, 'warning')}`);
    }
  },
});
