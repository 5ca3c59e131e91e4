import { lines, oneLine } from '../common/text';
import { Inventory } from '../gpu/inventory';
import { observeForReport, type TypeReport, typesOf, type TypeWithRoom } from '../operations/gpu/listing';
import { findPresentGpus, NO_GPUS, warnOfFaults, whyUndivided } from '../operations/gpu/lookup';
import { declareCommand } from '../options/command';
import { onlyGpu } from '../options/gpu';
import { dumpjson } from '../options/shared';
import { jsonDocument } from '../output/listing';
import { columns } from '../output/table';

function reportToJson({ address, types }: TypeReport): object {
  const typeToJson = ({ id, name, mib, room, profile, profileName }: TypeWithRoom): object => ({
    id,
    name: name ?? null,
    gigabytes: mib === undefined ? null : mib / 1024,
    available_instances: room ?? null,
    mig_profile: profileName ?? null,
    mig_profile_id: profile ?? null,
  });
  return { address, types: types.map(typeToJson) };
}

function reportLines({ address, types }: TypeReport): string[] {
  const rows = types.map(({ id, name, mib, room, profile, profileName }) =>
    [
      '',
      id,
      name && oneLine(name),
      mib && `${mib / 1024} GB`,
      room && `${room} available`,
      profile !== undefined && `MIG ${profileName ?? `profile ${profile}`}`,
    ].filter((cell) => typeof cell === 'string'),
  );
  return [address, ...columns(rows)];
}

export const gpuTypes = declareCommand({
  name: 'gpu types',
  summary: 'List the types that each GPU can take, and how many',
  synopsis: '[-p GPU] [--dumpjson]',
  details: 'Each number is for that type alone, beside the vGPUs that run or are stored.',
  options: { parent: onlyGpu, dumpjson },
  examples: [['-p 0000:41:00.0', 'See what still fits on one GPU']],
  async run(host, { parent, dumpjson }) {
    const all = parent ? findPresentGpus(host, [parent]) : new Inventory(host).all();
    const entries = all.filter(({ kind }) => kind);
    for (const entry of entries) warnOfFaults(host, entry);
    const reports = (await observeForReport(host, entries)).map(typesOf);
    const undivided = all.flatMap((entry) => (entry.kind ? [] : (whyUndivided(host, entry)?.message ?? [])));
    const reasons = [...reports.flatMap(({ whyNone }) => whyNone ?? []), ...undivided];
    for (const reason of entries.length + reasons.length > 0 ? reasons : [NO_GPUS]) host.log.notice(reason);
    host.output.print(dumpjson ? jsonDocument(reports.map(reportToJson)) : lines(reports.flatMap(reportLines)));
  },
});
