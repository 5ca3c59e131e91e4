import type { Change } from '../common/change';
import { Failure } from '../common/errors';
import { isUuid } from '../common/names';
import { counted } from '../common/text';
import { loadHostFile } from '../config/input';
import type { Host } from '../host/host';
import { applyHostFile } from '../operations/apply/run';
import { NEEDS_RESTART } from '../operations/apply/steps';
import { declareCommand } from '../options/command';
import { dryRun, dumpjson, fileValue, force } from '../options/shared';
import { changesJson, gpuChangeToJson, planOptions, throwIfFailed } from '../output/changes';

function printJson({ output, log }: Host, changes: readonly Change[], isBareArray: boolean): void {
  for (const { id, parent, remark } of changes) {
    if (remark === NEEDS_RESTART) log.warn(`${id} on ${parent} is running, and needs a restart`);
  }
  const toJson = (change: Change): object =>
    isBareArray && isUuid(change.id)
      ? { action: change.action, uuid: change.id, parent: change.parent }
      : gpuChangeToJson(change);
  output.print(changesJson(changes, toJson, log.warnings));
}

export const apply = declareCommand({
  name: 'apply',
  summary: "Make a host's GPUs and definitions match a file, all or nothing",
  synopsis: 'FILE [--dry-run] [--check] [--prune] [--dumpjson] [-f]',
  details:
    'It divides the GPUs, defines what is missing, modifies what differs and starts the auto devices that do not run. ' +
    'If a step fails, the earlier ones are undone.',
  options: {
    file: {
      operand: 'one',
      value: fileValue,
      help: 'What `export` prints, or only the definitions (- for standard input)',
    },
    'dry-run': dryRun,
    check: { help: 'A dry run that exits 1 if anything would change, or cannot be told' },
    prune: { help: 'Also remove the vGPUs and definitions that FILE does not account for' },
    dumpjson,
    force,
  },
  examples: [['host.json --prune --dry-run', 'See what it would take to have exactly the devices in host.json']],
  async run(host, given) {
    const file = loadHostFile(given.file, host.log);
    const options = planOptions(host, { ...given, 'dry-run': given['dry-run'] || given.check });
    const outcome = await applyHostFile(host, file, given, options);
    const { inEffect } = outcome;
    if (given.dumpjson) printJson(host, inEffect, file.isBareArray ?? false);
    throwIfFailed('apply', outcome, 'Mend the causes above, then apply this file or the previous one again.');
    if (given.check && inEffect.length > 0) {
      throw new Failure(
        `the host differs from the file by ${counted(inEffect.length, 'change')}`,
        'Without --check, they are made.',
      );
    }
    if (given.check && outcome.doubts.length > 0) {
      throw new Failure(
        `cannot tell whether the host is as the file says: ${outcome.doubts.join('; ')}`,
        '`mdevctl doctor` looks for why.',
      );
    }
  },
});
