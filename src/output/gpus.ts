/** How `gpu list` shows GPUs. */
import { groupBy } from '../common/group';
import {
  describeSettings,
  hasSettings,
  SETTING_KEYS,
  SETTINGS,
  settingsFrom,
  type SettingValues,
} from '../common/settings';
import { counted, oneLine } from '../common/text';
import type { ObservedGpu } from '../gpu/model';
import { isStored } from '../gpu/plan/stored';
import { ifKnown, isUnknown } from '../gpu/unknown';
import type { GpuReport } from '../operations/gpu/listing';
import type { StatusRow } from '../operations/status';
import { statusTable } from './status-table';
import { columns } from './table';

const BAR_WIDTH = 24;

function hasFunctions({ division }: ObservedGpu): boolean {
  return division?.functions !== 'none';
}

/** As the driver has them now. */
function settingsOf({ settings }: ObservedGpu): SettingValues {
  return settingsFrom((key) => ifKnown(settings.has[key]?.value));
}

function settingsToListed(values: SettingValues): object {
  return Object.fromEntries(
    SETTING_KEYS.map((key) => [
      SETTINGS[key].listedAs ?? key,
      values[key] === undefined ? null : SETTINGS[key].toJson(values[key]),
    ]),
  );
}

export function gpuToJson({ gpu, memory, isAsStored, driverVersion }: GpuReport, vgpus: readonly StatusRow[]): object {
  const { address, kernelDriver, division, name, mode, vfs } = gpu;
  const instances = ifKnown(gpu.instances)?.toSorted((a, b) => a.start - b.start);
  return {
    address,
    driver: kernelDriver,
    interface: division?.interface ?? null,
    name: ifKnown(name) ?? null,
    mode: ifKnown(mode) ?? null,
    memory: memory ? { total_mib: memory.totalMib, free_mib: memory.freeMib } : null,
    as_stored: isAsStored ?? null,
    stopped: gpu.isStopped,
    driver_version: driverVersion ?? null,
    ecc: ifKnown(gpu.hasEcc) ?? null,
    numa_node: gpu.numaNode,
    ...settingsToListed(settingsOf(gpu)),
    functions: hasFunctions(gpu) ? { enabled: vfs.enabled.length, total: vfs.total } : null,
    instances: instances?.map(({ name: profile, start, size }) => ({ profile, start, size })) ?? null,
    vgpus,
  };
}

function standing({ gpu, isAsStored }: GpuReport): string {
  if (gpu.isStopped) return 'stopped for maintenance';
  if (!isStored(gpu)) return 'not stored';
  return isAsStored === undefined ? 'stored, state unknown' : isAsStored ? 'as stored' : 'NOT as stored';
}

function modeOf({ mode, migAfterReset }: ObservedGpu): string | undefined {
  if (mode === null) return undefined;
  if (isUnknown(mode)) return 'mode unknown';
  return migAfterReset === (mode !== 'mig') ? `${mode} (MIG ${migAfterReset ? 'on' : 'off'} pending)` : mode;
}

function memoryUse({ totalMib, freeMib }: NonNullable<GpuReport['memory']>): string {
  const inGigabytes = (mib: number): number => Math.round(mib / 102.4) / 10;
  return `${inGigabytes(totalMib - freeMib)} of ${inGigabytes(totalMib)} GB`;
}

/** One row for each instance, with a mark under each slice of memory that it has. */
function sliceLines({ mode, instances, profiles, vgpus }: ObservedGpu): string[] {
  if (mode !== 'mig' || isUnknown(instances) || isUnknown(profiles)) return [];
  const slices = Array.from(
    { length: Math.max(...profiles.map(({ size, starts }) => size + Math.max(...starts))) },
    (_, slice) => slice,
  );
  const marks = (has: (slice: number) => boolean): string[] => slices.map((slice) => (has(slice) ? '#' : '.'));
  const covers = ({ start, size }: { start: number; size: number }, slice: number): boolean =>
    start <= slice && slice < start + size;
  const rows = instances
    .toSorted((a, b) => a.start - b.start)
    .map((instance) => {
      const ids = vgpus.filter(({ placement }) => placement === instance.start).map(({ id }) => id);
      return [
        instance.name,
        ...marks((slice) => covers(instance, slice)),
        ids.length > 2 ? counted(ids.length, 'vGPU') : ids.join(' '),
      ];
    });
  return columns([
    ['SLICE', ...slices.map(String)],
    ...rows,
    ['free', ...marks((slice) => !instances.some((each) => covers(each, slice)))],
  ]);
}

function hardwareLines({ gpu: { hasEcc, numaNode }, driverVersion }: GpuReport): string[] {
  const facts = [
    driverVersion !== undefined && `driver version ${oneLine(driverVersion)}`,
    typeof hasEcc === 'boolean' && `ECC ${hasEcc ? 'on' : 'off'}`,
    numaNode !== null && `NUMA node ${numaNode}`,
  ].filter(Boolean);
  return facts.length > 0 ? [facts.join(', ')] : [];
}

export function gpuLines(report: GpuReport, vgpus: readonly StatusRow[]): string[] {
  const { gpu, memory } = report;
  const { address, kernelDriver, division, vfs, name } = gpu;
  const facts = [
    `driver ${kernelDriver ?? 'none'}`,
    `interface ${division?.interface ?? 'unknown'}`,
    hasFunctions(gpu) && `${vfs.enabled.length} of ${vfs.total} functions enabled`,
    counted(vgpus.length, 'vGPU'),
  ];
  const more = [ifKnown(name), modeOf(gpu), memory && `${memoryUse(memory)} taken`, standing(report)];
  const details = [
    more.filter(Boolean).join(', '),
    ...hardwareLines(report),
    ...(hasSettings(settingsOf(gpu)) ? [describeSettings(settingsOf(gpu))] : []),
    ...sliceLines(gpu),
    ...(vgpus.length > 0 ? statusTable(vgpus) : []),
  ];
  return [`${address}: ${facts.filter(Boolean).join(', ')}`, ...details.map((line) => `  ${line}`)];
}

/** A little in use or a little free always shows. */
function bar({ totalMib, freeMib }: NonNullable<GpuReport['memory']>): string {
  const share = Math.round((BAR_WIDTH * (totalMib - freeMib)) / totalMib);
  const filled = Math.min(Math.max(share, Number(freeMib < totalMib)), BAR_WIDTH - Number(freeMib > 0));
  return `[${'#'.repeat(filled).padEnd(BAR_WIDTH, '.')}]`;
}

function countsOf({ vgpus }: ObservedGpu): string {
  const counts = [
    ...groupBy(
      vgpus.filter(({ running, start }) => running || start === 'auto'),
      ({ type }) => type,
    ).values(),
  ].map((alike) => {
    const [{ name, type }] = alike;
    const stopped = alike.filter(({ running }) => !running).length;
    const what =
      type === undefined
        ? counted(alike.length, 'function')
        : `${alike.length} x ${oneLine(name?.split(' ').at(-1) ?? type)}`;
    return stopped > 0 ? `${what} (${stopped} stopped)` : what;
  });
  return counts.join(', ') || 'no vGPUs';
}

/** One line for each GPU. */
export function summaryLines(reports: readonly GpuReport[]): string[] {
  return columns(
    reports.map((report) => {
      const { gpu, memory } = report;
      const use = memory ? [bar(memory), memoryUse(memory)] : ['-', '-'];
      return [
        gpu.address,
        ifKnown(gpu.name) ?? gpu.model ?? '-',
        modeOf(gpu) ?? '-',
        ...use,
        countsOf(gpu),
        standing(report),
      ];
    }),
  );
}
