import { lines } from '../common/text';
import { reportOn } from '../operations/gpu/listing';
import { findPresentGpus, NO_GPUS } from '../operations/gpu/lookup';
import { statusRowMaker } from '../operations/status';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { gpuLines, gpuToJson, summaryLines } from '../output/gpus';
import { jsonDocument } from '../output/listing';

export const gpuList = declareCommand({
  name: 'gpu list',
  summary: 'List the GPUs and their vGPUs',
  synopsis: '[-p GPU] [--summary] [--dumpjson]',
  details: 'The interface of an NVIDIA GPU with SR-IOV is unknown until its functions are enabled.',
  options: { parent: onlyGpu, summary: { help: 'One line for each GPU, with a bar of its memory' }, dumpjson },
  examples: [
    ['--summary', 'See how full each GPU is'],
    ['-p 0000:41:00.0', "See one GPU's vGPUs"],
  ],
  async run(host, { parent, summary, dumpjson }) {
    const usage = host.sysfs.usage();
    const reports = await reportOn(host, findPresentGpus(host, parent && [parent]), {
      settingsOf: summary && !dumpjson ? undefined : 'all',
      usage,
    });
    if (reports.length === 0) host.log.notice(NO_GPUS);
    if (summary && !dumpjson) return host.output.print(lines(summaryLines(reports)));
    const rowOf = statusRowMaker(host, usage);
    const listed = reports.map((report) => [report, report.gpu.vgpus.map((vgpu) => rowOf(report.gpu, vgpu))] as const);
    host.output.print(
      dumpjson
        ? jsonDocument(listed.map((each) => gpuToJson(...each)))
        : lines(listed.flatMap((each) => gpuLines(...each))),
    );
  },
});
