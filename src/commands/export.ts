import { Failure } from '../common/errors';
import { counted } from '../common/text';
import { exportHost } from '../operations/export';
import { declareCommand } from '../options/command';
import { jsonDocument } from '../output/listing';

export const exportCommand = declareCommand({
  name: 'export',
  summary: 'Print all that is stored, as a file for apply',
  synopsis: '[--dumpjson]',
  details:
    'It has every GPU with the ids of its vGPUs, and every definition. The exit status is 1 if a file cannot be read.',
  options: { dumpjson: { help: 'Print JSON, as it does anyway' } },
  examples: [['> host.json', 'Back the host up']],
  run(host) {
    const { json, faults } = exportHost(host);
    host.output.print(jsonDocument(json));
    for (const fault of faults) host.log.error(fault);
    if (faults.length > 0) throw new Failure(`the export lacks ${counted(faults.length, 'file')} that cannot be read`);
  },
});
