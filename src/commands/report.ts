import { sizeLimit } from '../common/limits';
import { counted, someOf } from '../common/text';
import { declareCommand } from '../options/command';
import { formatReport, REPORT_BYTES } from '../report/format';
import { makeReport } from '../report/report';

export const report = declareCommand({
  name: 'report',
  summary: 'Print one file that shows this host, for a bug report',
  synopsis: '[--keep-names]',
  details:
    'It holds what sysfs, our files and nvidia-smi say, and which VM names or holds which device. ' +
    'Names, serial numbers and the UUIDs of GPUs and VMs are replaced. It changes nothing, and sees most as root.',
  options: {
    'keep-names': { help: 'Keep the names of VMs, owners and the host' },
  },
  examples: [['>report.json', 'Make a file to send with a bug report']],
  async run(host, options) {
    const made = await makeReport(host, options['keep-names']);
    const text = formatReport(made);
    host.output.print(text);
    if (Buffer.byteLength(text) > REPORT_BYTES) {
      host.log.warn(`the report is over ${sizeLimit(REPORT_BYTES)}, so no replica can be made from it`);
    }
    const { unread } = made;
    if (unread.length === 0) return;
    host.log.warn(`the report lists ${counted(unread.length, 'thing')} that could not be read: ${someOf(unread, 3)}`);
  },
});
