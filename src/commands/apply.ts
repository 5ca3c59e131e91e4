import { loadManifest } from '../config/input';
import { applyManifest } from '../operations/apply/run';
import { NEEDS_RESTART } from '../operations/apply/steps';
import type { Change } from '../operations/engine';
import type { Host } from '../host/host';
import { declareCommand } from '../options/command';
import { dryRun, dumpjson, force, pathValue } from '../options/shared';
import { changesJson, planOptions, verdict } from '../output/changes';

function printJson({ output, log }: Host, changes: readonly Change[]): void {
  for (const { id, parent, remark } of changes) {
    if (remark === NEEDS_RESTART) log.warn(`${id} on ${parent} is running, and needs a restart`);
  }
  output.print(changesJson(changes, ({ action, id, parent }) => ({ action, uuid: id, parent })));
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
      operand: 'one',
      value: pathValue('FILE'),
      help: 'Definitions as `list --defined --dumpjson` prints them (- for standard input)',
    },
    'dry-run': dryRun,
    prune: { help: 'Also stop and undefine the definitions that FILE does not name' },
    dumpjson,
    force,
  },
  examples: [['host.json --prune --dry-run', 'See what it would take to have exactly the devices in host.json']],
  async run(host, given) {
    const wanted = loadManifest(given.file, host.log);
    const { inEffect, failed } = await applyManifest(host, wanted, given, planOptions(host, given));
    if (given.dumpjson) printJson(host, inEffect);
    if (failed) {
      throw verdict('apply', inEffect, 'Mend the causes above, then apply this file or the previous one again.');
    }
  },
});
