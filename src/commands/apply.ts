import { describeDevice } from '../common/device';
import { Failure } from '../common/errors';
import { counted, lines, someOf } from '../common/text';
import { loadManifest } from '../config/input';
import { execute } from '../operations/apply/execute';
import { type Change, planChanges } from '../operations/apply/plan';
import { preflight } from '../operations/apply/preflight';
import type { Host } from '../operations/host';
import { declareCommand } from '../options/command';
import { dumpjson, force, pathValue } from '../options/shared';
import { jsonDocument } from '../output/listing';

function needsRestart(change: Change): boolean {
  return 'needsRestart' in change && change.needsRestart;
}

function changeLine(change: Change): string {
  return `${change.action} ${change.uuid} ${change.parent}${needsRestart(change) ? ' (running, needs a restart)' : ''}`;
}

function printJson({ output, log }: Host, changes: readonly Change[]): void {
  for (const change of changes.filter(needsRestart)) {
    log.warn(`${describeDevice(change)} is running, and needs a restart`);
  }
  const entries = changes.map(({ action, uuid, parent }) => ({ action, uuid, parent }));
  output.print(jsonDocument({ changed: entries.length > 0, changes: entries }));
}

function verdict(remaining: readonly Change[]): Failure {
  if (remaining.length === 0) return new Failure('apply failed, and the host is as it was');
  return new Failure(
    `apply failed, and ${counted(remaining.length, 'change')} could not be undone: ${someOf(remaining.map(changeLine))}`,
    'Mend the causes above, then apply this file or the previous one again.',
  );
}

export const apply = declareCommand({
  name: 'apply',
  summary: "Make a host's definitions match a file, all or nothing",
  synopsis: 'FILE [--dry-run] [--prune] [--dumpjson] [-f]',
  details:
    'It defines what is missing, modifies what differs and starts the auto devices that do not run. ' +
    'If a step fails, the earlier ones are undone.',
  options: {
    file: {
      operand: true,
      value: pathValue('FILE'),
      help: 'Definitions as `list --defined --dumpjson` prints them (- for standard input)',
    },
    'dry-run': { help: 'Print the changes, and make none' },
    prune: { help: 'Also stop and undefine the definitions that FILE does not name' },
    dumpjson,
    force,
  },
  examples: [['host.json --prune --dry-run', 'See what it would take to have exactly the devices in host.json']],
  async run(host, options) {
    const wanted = loadManifest(options.file, host.log);
    const checkedPlan = (): Change[] => {
      const changes = planChanges(host, wanted, options.prune);
      preflight(host, wanted, changes, options.force);
      return changes;
    };
    const printLines = (changes: readonly Change[]): void => host.output.print(lines(changes.map(changeLine)));

    // A run with nothing to do writes nothing, not even a lock. But another apply's half-made state proves nothing.
    if (options['dry-run'] || !host.locks.isHostLocked()) {
      const preview = checkedPlan();
      if (options['dry-run'] || preview.length === 0) {
        return options.dumpjson ? printJson(host, preview) : printLines(preview);
      }
    }
    await host.locks.withHost(async () => {
      // Other commands may have run before we had the lock.
      const { inEffect, failed } = await execute(host, checkedPlan(), options.force, (change) => {
        if (!options.dumpjson) printLines([change]);
      });
      if (options.dumpjson) printJson(host, inEffect);
      if (failed) throw verdict(inEffect);
    });
  },
});
