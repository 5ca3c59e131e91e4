import { lines } from '../common/text';
import { gigabytesOf } from '../common/vgpu';
import { isReady } from '../operations/gpu/functions';
import type { Gpu, Offer } from '../operations/gpu/kind';
import { findPresentGpus, NO_GPUS } from '../operations/gpu/lookup';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';

function offerToJson({ id, name, most, exact }: Offer): object {
  return { id, name: name ?? null, gigabytes: gigabytesOf(name) ?? null, available_instances: exact ? most : null };
}

function offerLine({ id, name, most, exact }: Offer): string {
  return ['', id, name, exact ? `${most} available` : undefined].filter((part) => part !== undefined).join('  ');
}

function whyNone({ address, kind }: Gpu, isDormant: boolean): string {
  if (!kind.carver) return `${address} has no types: each of its functions is a vGPU.`;
  if (isDormant) return `${address} lists its types once \`mdevctl gpu set -p ${address}\` has enabled its functions.`;
  return `${address} has no room for another vGPU.`;
}

export const gpuTypes = declareCommand({
  name: 'gpu types',
  summary: 'List the types that each GPU can take now',
  synopsis: '[-p GPU] [--dumpjson]',
  details: 'While vGPUs run, a GPU may offer only types of the same size.',
  options: { parent: onlyGpu, dumpjson },
  examples: [['-p 0000:3b:00.0', 'See what still fits on one GPU']],
  run(host, { parent, dumpjson }) {
    const gpus = findPresentGpus(host, parent && [parent]).map(({ gpu }) => gpu);
    if (gpus.length === 0) host.log.notice(NO_GPUS);
    const listed = gpus.map((gpu) => {
      const offers = (gpu.kind.carver?.offers(host, gpu) ?? []).filter(({ most }) => most > 0);
      if (offers.length === 0) host.log.notice(whyNone(gpu, !isReady(host, gpu)));
      return { address: gpu.address, offers };
    });
    if (dumpjson) {
      host.output.print(
        jsonDocument(listed.map(({ address, offers }) => ({ address, types: offers.map(offerToJson) }))),
      );
    } else host.output.print(lines(listed.flatMap(({ address, offers }) => [address, ...offers.map(offerLine)])));
  },
});
