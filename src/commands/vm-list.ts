import { lines } from '../common/text';
import { listVms } from '../operations/vm/list';
import { declareCommand } from '../options/command';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';
import { vmTable } from '../output/vms';

export const vmList = declareCommand({
  name: 'vm list',
  summary: 'Show the VMs that ask for or name a device',
  synopsis: '[--dumpjson]',
  details: 'For each it tells what, where, whether it runs, and whether it could start now.',
  options: { dumpjson },
  examples: [['', 'Show which VMs could start now']],
  async run(host, given) {
    const rows = await listVms(host);
    host.output.print(given.dumpjson ? jsonDocument(rows) : lines(vmTable(rows)));
  },
});
