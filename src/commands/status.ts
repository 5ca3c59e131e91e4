import { type ParentName, parseParentName, parsePciAddress } from '../common/names';
import { lines } from '../common/text';
import { statusRows } from '../operations/status';
import { declareCommand, type ValueSpec } from '../options/command';
import { vfioIdValue } from '../options/gpu';
import { dumpjson, parentValue } from '../options/shared';
import { jsonDocument } from '../output/listing';
import { statusTable } from '../output/status-table';

/** A GPU may be spelled in any of its ways. */
const parentOrGpu: ValueSpec<ParentName> = {
  ...parentValue,
  parse: (text) => parsePciAddress(text) ?? parseParentName(text),
};

export const status = declareCommand({
  name: 'status',
  summary: 'Show every device, stored or running, and who uses it',
  synopsis: '[-u UUID] [-p PARENT] [--dumpjson]',
  details: 'Only root can see who uses a device.',
  options: {
    uuid: { short: 'u', value: vfioIdValue('UUID', 'uuids'), help: 'Only this device, or this function' },
    parent: { short: 'p', value: parentOrGpu, help: 'Only the devices of this parent or GPU' },
    dumpjson,
  },
  examples: [['', 'See the whole host in one table']],
  run(host, { uuid, parent, dumpjson }) {
    const rows = statusRows(host, uuid, parent);
    host.output.print(dumpjson ? jsonDocument(rows) : lines(statusTable(rows)));
  },
});
