/** Checks of the devices that VMs' configurations name. */
import { byHand, inTurn, remarked } from '../common/fix';
import { groupBy, unique } from '../common/group';
import { isUuid } from '../common/names';
import { didYouMean, nearest } from '../common/suggest';
import { oneLine, someOf } from '../common/text';
import { libvirtVersion } from '../vms/libvirt-install';
import { isAsking, type Vm } from '../vms/vm';
import type { Check, Finding } from './check';
import { needsOfGpu, refusalToStart, startOf } from './device-state';
import { hookWorks } from './hook-checks';
import { guessed, makingFix, typeWithRoom } from './making';
import type { Survey } from './survey';
import { topic } from './topics';
import { blockedBy, devicesOf, fixedDevicesOf, isHookable, type Named } from './vm-devices';
import { editByHand, managedFix, noAutostartFix, proxmoxEdit } from './vm-fixes';

type Inspect = (named: Named, survey: Survey) => Omit<Finding, 'subject'> | false;

function each(listed: (survey: Survey, vm: Vm) => Named[], inspect: Inspect): Check['find'] {
  return (survey) =>
    survey.host.vms
      .all()
      .flatMap((vm) => listed(survey, vm))
      .flatMap((named) => {
        const found = inspect(named, survey);
        const about = [topic.vm(named.vm)];
        return found ? { subject: named.device.id, about, blocks: blockedBy(survey, named), ...found } : [];
      });
}

function theVm({ name }: Vm): string {
  return `the VM ${oneLine(name)}`;
}

/** Such a function is a vGPU only while its vendor's driver has it. */
function isOnVendorDriver({ device, state: { gpu, isOurs } }: Named): boolean {
  if (isUuid(device.id) || !isOurs || !gpu) return false;
  return gpu.division ? gpu.division.functions === 'all' : gpu.vgpus.some(({ type }) => type !== undefined);
}

/** Proxmox cannot use a vGPU that is there already, so it is to make one of the same type at each start. */
function proxmoxOwnWay(survey: Survey, { vm, device, state }: Named): string {
  const { id, key = '', isMadeAtStart } = device;
  const guess = state.vgpu || !state.gpu ? undefined : typeWithRoom(state.gpu);
  const type = state.vgpu?.type ?? guess?.id;
  if (type === undefined || !/^[\w.-]+$/.test(type)) {
    return editByHand(survey.host, vm, `add mdev= and a type to ${key}`);
  }
  const edit = proxmoxEdit(vm, key, `/mdev=/!s/\\s*$/,mdev=${type}/`);
  return remarked(
    inTurn(state.isStored ? `mdevctl gpu release ${id} --undefine` : '', isMadeAtStart ? '' : edit),
    guess ? guessed(guess, 'mdevctl gpu types') : 'Proxmox then makes the same vGPU at each start',
  );
}

/** Whether the hook will start a stored device that is down. That its GPU is full just now counts only for `--vm`. */
function willHookStart(survey: Survey, { vm, state }: Named): boolean {
  if (!isHookable(vm) || !hookWorks(survey.host)) return false;
  const { file, vgpu } = state;
  const { sysfs } = survey.host;
  if (file ? !sysfs.hasType(file.parent, file.definition.type) : !vgpu || !state.gpu?.division) return false;
  const refusal = refusalToStart(state, state.gpu);
  const isFull = vgpu
    ? refusal?.kind === 'no-room'
    : file && !sysfs.availableInstances(file.parent, file.definition.type);
  return isFull ? !state.isAuto && !survey.vmsInFocus.includes(vm) : refusal === undefined;
}

/** The devices of VMs that are stored and down, and that no hook will start. */
export function stoppedForVms(survey: Survey, vm: Vm): Named[] {
  return fixedDevicesOf(survey, vm).filter(
    (named) => named.state.isStored && !named.state.isRunning && !willHookStart(survey, named),
  );
}

const FIRST_WITH_VENDOR_VFIO = { major: 9, minor: 7 };

export const VM_CHECKS: readonly Check[] = [
  {
    id: 'vm-unknown',
    severity: 'error',
    find({ focus: { vmName }, vmsInFocus, host: { vms } }) {
      if (vmName === undefined || vmsInFocus.length > 0) return [];
      const names = vms.all().map(({ name }) => name);
      const cause = `no VM that libvirt or Proxmox has stored is seen to have this name${didYouMean(nearest(vmName, names))}`;
      const fix = vms.isComplete() ? byHand('mdevctl vm list', 'give the name of one of these') : '';
      return [{ subject: vmName, cause, fix, needs: [topic.vmFiles] }];
    },
  },
  {
    id: 'vm-device-missing',
    severity: 'warning',
    find: each(fixedDevicesOf, (named, survey) => {
      const { vm, device, state } = named;
      if (state.isStored || state.isRunning) return false;
      const isProxmoxs = device.via === 'hostpci' && isOnVendorDriver(named);
      return {
        cause: `${theVm(vm)} names it, but it is neither stored nor running, so that VM cannot start`,
        fix: isProxmoxs ? proxmoxOwnWay(survey, named) : makingFix(survey, state),
        needs: [...needsOfGpu(survey, state.gpu), topic.definition(state.id)],
      };
    }),
  },
  {
    id: 'vm-device-stopped',
    severity: 'warning',
    find: each(stoppedForVms, ({ vm, state }, survey) => {
      const { fix, needs } = startOf(survey, state);
      const wantsHook = isHookable(vm) && !state.isAuto && survey.host.vms.hookState() === 'missing';
      return {
        cause: `${theVm(vm)} names it, and it is stored, but stopped`,
        fix: wantsHook ? remarked(fix, "or install libvirt's hook, which starts it with the VM") : fix,
        needs: isHookable(vm) ? [topic.hook, ...needs] : needs,
      };
    }),
  },
  {
    id: 'vm-function-managed',
    severity: 'warning',
    find: each(devicesOf, (named, { host }) => {
      const { vm, device } = named;
      if (!device.isManaged || isUuid(device.id) || !isOnVendorDriver(named)) return false;
      return {
        cause: `${theVm(vm)} has managed='yes' for it, so libvirt takes it off its GPU's driver at each start, and it is no vGPU then`,
        fix: managedFix(host, vm, device.id, 'no'),
        about: [topic.device(device.id)],
      };
    }),
  },
  {
    id: 'vm-function-unbound',
    severity: 'warning',
    find: each(fixedDevicesOf, ({ vm, device, state: { gpu } }, { host }) => {
      const { id, via, isManaged } = device;
      const binding = gpu?.division?.vgpus === 'function' && gpu.vfs.bindings.find(({ address }) => address === id);
      const isMovedByManager = isManaged === true || via === 'hostpci' || via === 'render-node';
      if (!gpu || !binding || isUuid(id) || isMovedByManager || binding.isVfio) return false;
      const isStoredSo = gpu.file?.settings?.bind === 'vfio-pci';
      const bind = `mdevctl gpu set -p ${gpu.address} --bind vfio-pci`;
      return {
        cause: `${theVm(vm)} expects it to be on vfio-pci, but it is on ${binding.driver ?? 'no driver'}`,
        fix: via === 'hostdev' ? managedFix(host, vm, id, 'yes') : bind,
        ...(isStoredSo && { fix: `mdevctl gpu start -p ${gpu.address}`, needs: [topic.restore(gpu.address)] }),
      };
    }),
  },
  {
    id: 'vm-proxmox-takes-function',
    severity: 'warning',
    find: each(devicesOf, (named, survey) => {
      const { vm, device, state } = named;
      const { via, key, isMadeAtStart, keepsDriver, isWholeSlot } = device;
      const isHarmed = state.isStored || (state.isRunning && !isMadeAtStart);
      if (via !== 'hostpci' || !isHarmed || !isOnVendorDriver(named)) return false;
      const harm =
        isMadeAtStart || keepsDriver
          ? 'clears its type each time that the VM stops'
          : "binds it to vfio-pci, which takes it off its GPU's driver";
      return {
        cause: `${theVm(vm)} names it in ${key}, so Proxmox ${harm}`,
        fix:
          isWholeSlot || !state.isStored
            ? editByHand(survey.host, vm, `have ${key} name one vacant function, with mdev= and a type`)
            : proxmoxOwnWay(survey, named),
        about: [topic.device(device.id)],
        blocks: [topic.vm(vm)],
      };
    }),
  },
  {
    id: 'vm-takes-whole-gpu',
    severity: 'warning',
    find: each(devicesOf, ({ vm, device, state: { gpu } }, { host }) => {
      const isTaken = device.via !== 'render-node' && !device.isMadeAtStart && !isAsking(device);
      if (!isTaken || gpu?.address !== device.id || !gpu.file) return false;
      const ways = `give the VM one of its vGPUs, or give those up with \`mdevctl gpu clear -p ${gpu.address} --disable\``;
      return {
        cause: `${theVm(vm)} names this whole GPU, which is stored as divided, and would take it off its driver`,
        fix: editByHand(host, vm, ways),
      };
    }),
  },
  {
    id: 'libvirt-too-old',
    severity: 'warning',
    find(survey) {
      const { vms, root } = survey.host;
      const named = vms.all().flatMap((vm) => devicesOf(survey, vm));
      const hit = named.filter((one) => one.device.via === 'hostdev' && isOnVendorDriver(one));
      const version = hit.length > 0 ? libvirtVersion(root) : undefined;
      const { major, minor } = FIRST_WITH_VENDOR_VFIO;
      if (!version || (version.major - major || version.minor - minor) >= 0) return [];
      const names = someOf(unique(hit.map(({ vm }) => oneLine(vm.name))));
      return [
        {
          subject: 'libvirt',
          cause: `libvirt ${version.major}.${version.minor}.${version.micro} refuses a function that is on its vendor's driver, as are ${someOf(unique(hit.map(({ device }) => device.id)))} of ${names}. That needs ${major}.${minor}`,
          fix: byHand('virsh --version', `upgrade libvirt to ${major}.${minor} or later`),
          about: hit.map(({ device }) => topic.device(device.id)),
          blocks: hit.map(({ vm }) => topic.vm(vm)),
        },
      ];
    },
  },
  {
    id: 'vms-share-device',
    severity: 'warning',
    find(survey) {
      // Containers share a render node, and Proxmox picks a free device of a mapping.
      const isExclusive = ({ device, state }: Named): boolean =>
        state.isOurs && device.via !== 'render-node' && device.mapping === undefined && !device.isWholeSlot;
      const atBoot = survey.host.vms.all().filter(({ startsAtBoot }) => startsAtBoot);
      const named = atBoot.flatMap((vm) => devicesOf(survey, vm)).filter(isExclusive);
      return [...groupBy(named, ({ device }) => device.id)].flatMap(([id, alike]) => {
        const vms = unique(alike.map(({ vm }) => vm));
        if (vms.length === 1) return [];
        const keeper = vms.find((vm) => survey.host.vms.isActive(vm)) ?? vms[0];
        const steps = vms.filter((vm) => vm !== keeper).map((vm) => noAutostartFix(survey.host, vm));
        return {
          subject: id,
          cause: `the VMs ${someOf(vms.map(({ name }) => oneLine(name)))} start at boot and name it, and only the first to start gets it`,
          fix: remarked(inTurn(...steps), 'or give each VM a device of its own'),
          about: [topic.device(id), ...vms.map(topic.vm)],
        };
      });
    },
  },
];
