/** Prometheus's text format. What is not known is left out. */
import { unique } from '../common/group';
import { lines } from '../common/text';
import { countedTypes, type GpuReport } from '../operations/gpu/listing';
import type { StatusRow } from '../operations/status';

type Labels = Readonly<Record<string, string | null | undefined>>;
type Sample = readonly [labels: Labels, value: number | boolean | undefined];

const MIB = 1024 * 1024;

/** The format has these three escapes and no other, so any other control character is replaced. */
function escaped(value: string): string {
  return value
    .replace(/[\\"]/g, '\\$&')
    .replaceAll('\n', '\\n')
    .replace(/\p{Cc}/gu, '\ufffd');
}

function gauge(name: string, help: string, samples: readonly Sample[]): string[] {
  const known = samples.flatMap(([labels, value]) => {
    const pairs = Object.entries(labels).flatMap(([key, text]) => (text ? `${key}="${escaped(text)}"` : []));
    return value === undefined ? [] : `${name}{${pairs.join()}} ${Number(value)}`;
  });
  return known.length > 0 ? [`# HELP ${name} ${help}`, `# TYPE ${name} gauge`, ...known] : [];
}

export function metricsText(rows: readonly StatusRow[], gpus: readonly GpuReport[]): string {
  const ofDevices = (value: (row: StatusRow) => Sample[1], more: (row: StatusRow) => Labels = () => ({})): Sample[] =>
    rows.map((row) => [{ id: row.id, parent: row.parent, gpu: row.gpu, type: row.type, ...more(row) }, value(row)]);
  const ofGpus = (value: (report: GpuReport) => Sample[1]): Sample[] =>
    gpus.map((report) => [{ gpu: report.gpu.address }, value(report)]);
  const users = ({ holders }: StatusRow): Labels => ({
    vm: unique(holders?.flatMap(({ vm }) => vm ?? []) ?? []).join(),
  });
  const facts = ({ name, named_by: namedBy, owner }: StatusRow): Labels => ({ name, named_by: namedBy?.join(), owner });
  return lines([
    ...gauge(
      'mdevctl_device_running',
      'Whether the device runs.',
      ofDevices(
        ({ running }) => running,
        ({ start }) => ({ start }),
      ),
    ),
    ...gauge(
      'mdevctl_device_in_use',
      'Whether a VM or a container has the device open.',
      ofDevices(({ holders }) => (holders ? holders.length > 0 : undefined), users),
    ),
    ...gauge(
      'mdevctl_device_info',
      'The name of its type, the VMs that name it, and its owner.',
      ofDevices(() => 1, facts),
    ),
    ...gauge(
      'mdevctl_gpu_as_stored',
      'Whether the GPU is as stored.',
      ofGpus(({ isAsStored }) => isAsStored),
    ),
    ...gauge(
      'mdevctl_gpu_stopped',
      'Whether `gpu stop` has taken the GPU out of service.',
      ofGpus(({ gpu }) => gpu.isStopped),
    ),
    ...gauge(
      'mdevctl_gpu_available_vgpus',
      'How many more vGPUs of a type fit.',
      gpus.flatMap(({ gpu }) =>
        countedTypes(gpu).map(({ id, name, room }): Sample => [{ gpu: gpu.address, type: id, name }, room]),
      ),
    ),
    ...gauge(
      'mdevctl_gpu_memory_bytes',
      'The memory that the GPU has for vGPUs.',
      ofGpus(({ memory }) => memory && memory.totalMib * MIB),
    ),
    ...gauge(
      'mdevctl_gpu_memory_free_bytes',
      'The memory that no running or stored vGPU has.',
      ofGpus(({ memory }) => memory && memory.freeMib * MIB),
    ),
  ]);
}
