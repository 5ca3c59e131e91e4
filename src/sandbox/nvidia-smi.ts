/** A simulated nvidia-smi. It prints the lines of the real tool that say what a GPU can hold, and takes our options alone. */
import { parsePciAddress } from '../common/names';
import type { TypeModel } from './models';
import type { SimulatedNvidia } from './nvidia';
import { mixedPlacements } from './nvidia-rules';
import { mig } from './nvidia-smi-mig';
import { attempt, busId, inTurn, item, type Reply, type ToolView, valueOf } from './nvidia-smi-replies';
import { schedulerLimits, schedulerState, setScheduler } from './nvidia-smi-scheduler';

const VERSIONS: Readonly<Record<number, string>> = { 535: '535.261.03', 550: '550.163.01', 580: '580.126.09' };

function describeGpu(gpu: SimulatedNvidia, branch: number): string {
  const { address, model, state } = gpu;
  const mode = (on: boolean, applies = true): string => (applies ? (on ? 'Enabled' : 'Disabled') : 'N/A');
  const hasMig = model.profiles.length > 0;
  const bus = address.slice(5, 7);
  return [
    `GPU ${busId(gpu)}\n`,
    item(1, 'Product Name', model.product),
    '    MIG Mode\n',
    item(2, 'Current', mode(state.mig, hasMig)),
    item(2, 'Pending', mode(state.migAfterReset, hasMig)),
    item(1, 'Serial Number', 1_320_000_000_000 + Number.parseInt(bus, 16)),
    item(1, 'GPU UUID', `GPU-5a4d10de-0000-4000-8000-0000000000${bus}`),
    '    GPU Virtualization Mode\n',
    branch < 550 ? '' : item(2, 'vGPU Heterogeneous Mode', mode(state.mixed, !state.mig)),
    '    ECC Mode\n',
    item(2, 'Current', mode(hasMig)),
    item(2, 'Pending', mode(hasMig)),
    '\n',
  ].join('');
}

function describeType({ model }: SimulatedNvidia, type: TypeModel, branch: number): string {
  const { number, name, gigabytes, most, backing } = type;
  const placements = branch < 580 ? 'Supported Placement IDs' : 'Heterogeneous Placement IDs';
  return [
    item(1, 'vGPU Type ID', `0x${number.toString(16)}`),
    item(2, 'Name', name),
    item(2, 'GPU Instance Profile ID', backing?.profile ?? 'N/A'),
    item(2, 'Max Instances', most),
    item(2, 'Max Instances Per VM', 1),
    branch < 580 ? '' : item(2, 'Max Instances Per GI', backing?.sharers ?? 'N/A'),
    item(2, 'FB Memory', `${gigabytes * 1024} MiB`),
    branch < 550 ? '' : item(2, 'Placement Size', backing ? 'N/A' : gigabytes),
    branch < 550 ? '' : item(2, placements, backing ? 'N/A' : mixedPlacements(model, type).join(' ')),
  ].join('');
}

function describeTypes(gpu: SimulatedNvidia, branch: number): string {
  const types = gpu.hasTypes ? gpu.model.types.map((type) => describeType(gpu, type, branch)).join('') : '';
  return `GPU ${busId(gpu)}\n${types || 'No vGPUs found on this device '}\n`;
}

function setMixed(args: readonly string[], gpu: SimulatedNvidia): Reply {
  const [on, instance] = [valueOf(args, '-shm') === '1', valueOf(args, '-gi')];
  return attempt('set vGPU heterogeneous mode', gpu, () =>
    instance === undefined ? gpu.setMixed(on) : gpu.setInstanceMixed(Number(instance), on),
  );
}

function vgpu(args: readonly string[], gpus: readonly SimulatedNvidia[], view: ToolView): Reply {
  if (args[0] === 'set-scheduler-state') return setScheduler(args, gpus, view);
  if (args.includes('-s')) return [0, gpus.map((gpu) => describeTypes(gpu, view.branch)).join('')];
  if (args.includes('-ss')) return inTurn(gpus, (gpu) => schedulerState(gpu, view));
  if (args.includes('-sc')) return inTurn(gpus, (gpu) => schedulerLimits(gpu, view));
  if (args.includes('-shm') && view.branch >= 550) return inTurn(gpus, (gpu) => setMixed(args, gpu));
  return [2, `Option "${args[0]}" is not recognized.\n`];
}

/** Without `-i`, all of them. They come in the order of their indexes, and a name that fits none is dropped. */
function chosenBy(args: readonly string[], view: ToolView): readonly SimulatedNvidia[] {
  const names = valueOf(args, '-i')?.split(',');
  if (!names) return view.all();
  const addresses = names.flatMap(
    (name) => (/^\d+$/.test(name) ? view.all()[Number(name)]?.address : parsePciAddress(name)) ?? [],
  );
  return [...new Set(addresses)].sort().flatMap((address) => view.gpuAt(address) ?? []);
}

export function nvidiaSmi(args: readonly string[], view: ToolView): Reply {
  const { branch } = view;
  const gpus = chosenBy(args, view);
  if (gpus.length === 0) return [6, 'No devices were found\n'];
  if (args[0] === 'mig') return mig(args.slice(1), gpus, view);
  if (args[0] === 'vgpu') return vgpu(args.slice(1), gpus, view);
  if (args.includes('-mig')) {
    const on = valueOf(args, '-mig') === '1';
    const [status, text] = inTurn(gpus, (gpu) => attempt('set MIG Mode', gpu, () => gpu.setMig(on)));
    return [status, text + (status === 0 ? 'All done.\n' : 'Terminating early due to previous errors.\n')];
  }
  if (!args.includes('-q')) return [2, 'Invalid combination of input arguments.\n'];
  const head =
    item(0, 'Driver Version', VERSIONS[branch] ?? `${branch}.0`) + item(0, 'Attached GPUs', view.all().length);
  return [0, head + gpus.map((gpu) => describeGpu(gpu, branch)).join('')];
}
