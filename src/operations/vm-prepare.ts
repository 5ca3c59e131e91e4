/** What libvirt's hook does: it starts the devices of a VM before the VM, and stops them after it. */
import { plainDevice } from '../common/device';
import { Failure } from '../common/errors';
import { unique } from '../common/group';
import { isUuid, type PciAddress, type Uuid } from '../common/names';
import { counted, oneLine } from '../common/text';
import { isReadable, type ReadableFile } from '../config/stored-file';
import { Drivers } from '../gpu/drivers/index';
import { type GpuEntry, Inventory } from '../gpu/inventory';
import { layoutForStarting } from '../gpu/plan/additions';
import { plan } from '../gpu/plan/plan';
import { asFailure, mismatchedFile } from '../gpu/plan/problems';
import type { Host } from '../host/host';
import type { Vm } from '../vms/vm';
import { stopStep } from './device-steps';
import { carryOut, carryOutEach, type Run } from './engine';
import { startingWork } from './gpu/device-start';
import { accepted, type GpuJob } from './gpu/job';
import { type LockHost, withGpus } from './gpu/locking';
import { runJob } from './gpu/runner';

/** A UUID may be defined under several parents, so that the VM can have whichever has room. */
function definitionToStart({ config, sysfs, unfinished }: Host, uuid: Uuid): ReadableFile | undefined {
  if (sysfs.running(uuid) && !unfinished.has(uuid)) return undefined;
  const files = config.find({ uuid });
  const readable = files.filter(isReadable);
  if (readable.length === 0 && files[0]?.fault) throw files[0].fault;
  return (
    readable.find(({ parent, definition }) => sysfs.availableInstances(parent, definition.type)) ??
    readable.find(({ parent }) => sysfs.hasParent(parent)) ??
    readable[0]
  );
}

function gpusWithStopped(host: Host, functions: readonly PciAddress[]): GpuEntry[] {
  const inventory = new Inventory(host);
  const stored = functions.length > 0 ? host.gpuStore.addresses() : [];
  return stored
    .filter((address) => functions.some((each) => host.pci.belongsTo(each, address)))
    .map((address) => inventory.at(address))
    .filter(({ vgpus }) =>
      vgpus.some(({ id, start, running }) => start && !running && functions.some((each) => each === id)),
    );
}

/** All or nothing. A device that is not stored is left for libvirt to find, or to miss. */
export async function prepareVm(host: Host, vm: Vm): Promise<void> {
  const ids = unique(vm.devices.map(({ id }) => id));
  const [uuids, functions] = [ids.filter(isUuid), ids.flatMap((id) => (isUuid(id) ? [] : id))];
  const toStart = (): ReadableFile[] => uuids.flatMap((uuid) => definitionToStart(host, uuid) ?? []);
  if (toStart().length + gpusWithStopped(host, functions).length === 0) return;

  const job: GpuJob = {
    select: () => gpusWithStopped(host, functions),
    planFor(gpu) {
      const [fault] = mismatchedFile(gpu);
      if (fault) throw asFailure(fault);
      const { functions: count, bind } = gpu.file?.settings ?? {};
      return accepted(plan(gpu, { ...layoutForStarting(gpu, functions), functions: count, bind }));
    },
  };
  const work = async (run: Run, lockHost: LockHost): Promise<void> => {
    await runJob({ drivers: new Drivers(host), run, lockHost }, job);
    await lockHost();
    for (const file of toStart()) {
      await startingWork(host, file, false)(run);
      if (file.definition.start === 'manual') {
        host.deviceNotes.add(file.uuid, file.definition.type, { startedFor: vm.name });
      }
    }
  };
  await withGpus(host, (lockHost) => carryOut(host, (run) => work(run, lockHost)));
}

/** libvirt also releases a VM that failed to start because another has the device, which must then stay. */
export async function releaseVm(host: Host, vm: Vm): Promise<void> {
  const { sysfs, config, deviceNotes, log } = host;
  const isOurs = (uuid: Uuid): boolean => deviceNotes.read(uuid, sysfs.running(uuid)?.type).startedFor === vm.name;
  const uuids = unique(vm.devices.map(({ id }) => id))
    .filter(isUuid)
    .filter(isOurs);
  const failed = await carryOutEach(host, uuids, (uuid) => {
    const running = isOurs(uuid) ? sysfs.running(uuid) : undefined;
    if (!running || config.find(running).some((file) => isReadable(file) && file.definition.start === 'auto')) {
      return [];
    }
    const holders = sysfs.usage().likelyObstacle(uuid);
    if (holders === undefined) return [stopStep(host, plainDevice(running), false)];
    log.notice(`Leaving ${uuid} running, as it is in use by ${holders}`);
    return [];
  });
  if (failed > 0) throw new Failure(`${counted(failed, 'device')} of ${oneLine(vm.name)} could not be stopped`);
}
