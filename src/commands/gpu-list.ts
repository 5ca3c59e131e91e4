import { counted, lines } from '../common/text';
import type { Gpu } from '../operations/gpu/kind';
import { findPresentGpus, NO_GPUS, warnOfFaults } from '../operations/gpu/lookup';
import { type StatusRow, statusRow } from '../operations/status';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';
import { statusTable } from '../output/status-table';

function gpuToJson({ address, driver, kind, functions, totalFunctions }: Gpu, vgpus: readonly StatusRow[]): object {
  const counts = kind.functions ? { enabled: functions.length, total: totalFunctions } : null;
  return { address, driver: driver ?? null, interface: kind.interface, functions: counts, vgpus };
}

function gpuLines({ address, driver, kind, functions, totalFunctions }: Gpu, vgpus: readonly StatusRow[]): string[] {
  const facts = [
    `driver ${driver ?? 'none'}`,
    `interface ${kind.interface ?? 'unknown'}`,
    ...(kind.functions ? [`${functions.length} of ${totalFunctions} functions enabled`] : []),
    counted(vgpus.length, 'vGPU'),
  ];
  return [
    `${address}: ${facts.join(', ')}`,
    ...(vgpus.length > 0 ? statusTable(vgpus) : []).map((line) => `  ${line}`),
  ];
}

export const gpuList = declareCommand({
  name: 'gpu list',
  summary: 'List the GPUs and their vGPUs',
  synopsis: '[-p GPU] [--dumpjson]',
  details: 'The interface of an NVIDIA GPU with SR-IOV is unknown until its functions are enabled.',
  options: { parent: onlyGpu, dumpjson },
  examples: [['', 'See which GPUs can be divided, and how they are']],
  run(host, { parent, dumpjson }) {
    const states = findPresentGpus(host, parent && [parent]);
    if (states.length === 0) host.log.notice(NO_GPUS);
    const usage = host.sysfs.usage();
    const listed = states.map((state) => {
      warnOfFaults(host, state);
      return [state.gpu, state.members.map((member) => statusRow(usage, state.address, member))] as const;
    });
    host.output.print(
      dumpjson
        ? jsonDocument(listed.map((each) => gpuToJson(...each)))
        : lines(listed.flatMap((each) => gpuLines(...each))),
    );
  },
});
