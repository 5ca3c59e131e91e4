import { type ParentName, parseParentName, parsePciAddress } from '../common/names';
import { lines } from '../common/text';
import { reportOn } from '../operations/gpu/listing';
import { findGpus } from '../operations/gpu/lookup';
import { statusRows } from '../operations/status';
import { declareCommand, type ValueSpec } from '../options/command';
import { vfioIdValue } from '../options/gpu';
import { dumpjson, excludes, parentValue } from '../options/shared';
import { jsonDocument } from '../output/listing';
import { metricsText } from '../output/metrics';
import { statusTable } from '../output/status-table';

/** A GPU may be spelled in any of its ways. */
const parentOrGpu: ValueSpec<ParentName> = {
  ...parentValue,
  parse: (text) => parsePciAddress(text) ?? parseParentName(text),
};

export const status = declareCommand({
  name: 'status',
  summary: 'Show every device, stored or running, and who uses it',
  synopsis: '[-u UUID] [-p PARENT] [--dumpjson | --metrics]',
  details: 'Only root can see who uses a device.',
  options: {
    uuid: { short: 'u', value: vfioIdValue('UUID', 'uuids'), help: 'Only this device, or this function' },
    parent: { short: 'p', value: parentOrGpu, help: 'Only the devices of this parent or GPU' },
    dumpjson,
    metrics: { help: "Print Prometheus's text format" },
  },
  rules: [excludes('metrics', 'dumpjson')],
  examples: [
    ['', 'See the whole host in one table'],
    ['--metrics', "Print what node_exporter's textfile collector reads"],
  ],
  async run(host, { uuid, parent, dumpjson, metrics }) {
    const rows = statusRows(host, uuid, parent);
    if (!metrics) return host.output.print(dumpjson ? jsonDocument(rows) : lines(statusTable(rows)));
    const isWanted = (address: string): boolean =>
      (!uuid && (parent ?? address) === address) || rows.some(({ gpu }) => gpu === address);
    const gpus = findGpus(host, undefined).filter(({ address }) => isWanted(address));
    host.output.print(metricsText(rows, await reportOn(host, gpus)));
  },
});
