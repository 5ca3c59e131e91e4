/** Whether a VM that is shut off could start now. It asks what the hook and `vm start` would, and changes nothing. */
import { causeOf } from '../../common/errors';
import { generateUuid, isUuid, type VfioId } from '../../common/names';
import { oneLine } from '../../common/text';
import { type Gpu, hasTypes } from '../../gpu/model';
import { released } from '../../gpu/plan/bookings';
import { typeFor } from '../../gpu/plan/candidates';
import { choose, isChosen } from '../../gpu/plan/choose';
import { whyNoChoice } from '../../gpu/plan/no-choice';
import type { Want } from '../../gpu/plan/wants';
import type { Host } from '../../host/host';
import { describeHolders } from '../../system/processes';
import { isAsking, type NamedDevice, type Vm } from '../../vms/vm';
import { namingOfOthers } from '../gpu/choosing';
import type { StatusRow } from '../status';
import { definitionToStart, wantsOf } from './prepare';

export interface Outlook {
  /** Null if that cannot be told. */
  readonly canStart: boolean | null;
  readonly needsVmStart?: boolean;
  readonly reason?: string;
}

const CAN_START: Outlook = { canStart: true };

function cannot(reason: string): Outlook {
  return { canStart: false, reason };
}

/** Without its vendor's tool, a GPU may have a type that it does not list. */
function mayHideTypeOf(gpu: Gpu, want: Want): boolean {
  const isInService = gpu.ready.length > 0 && !gpu.isStopped;
  return 'type' in want && isInService && hasTypes(gpu) && gpu.otherTypes !== null && !typeFor(gpu, want.type);
}

export class Outlooks {
  /** Many VMs ask for the same. */
  private readonly known = new Map<string, Outlook>();
  private readonly hasHook: boolean;
  private readonly namedAs: ReturnType<typeof namingOfOthers>;

  constructor(
    private readonly host: Host,
    private readonly gpus: readonly Gpu[],
    private readonly rowOf: (id: VfioId) => StatusRow | undefined,
  ) {
    this.hasHook = host.vms.hasHook();
    this.namedAs = namingOfOthers(host, undefined);
  }

  /** `named` are the devices of ours that it names without asking, and `claimed` those that it has a claim on. */
  of(vm: Vm, named: readonly NamedDevice[], claimed: readonly VfioId[]): Outlook {
    if (vm.faults[0] !== undefined) return cannot(vm.faults[0]);
    const outlooks = named.map((device) => this.ofNamed(device));
    const stopped = named.flatMap(({ id }): Want[] => {
      const row = this.rowOf(id);
      return row?.gpu && !row.running ? [{ storedId: id }] : [];
    });
    if (!outlooks.some(({ canStart }) => canStart === false)) outlooks.push(this.ofVgpus(vm, stopped, claimed));
    const withAnswer = (answer: boolean | null): Outlook | undefined =>
      outlooks.findLast(({ canStart }) => canStart === answer);
    return withAnswer(false) ?? withAnswer(null) ?? withAnswer(true) ?? CAN_START;
  }

  private ofNamed({ id, via, isMadeAtStart, isManaged, keepsDriver }: NamedDevice): Outlook {
    const row = this.rowOf(id);
    if (row?.holders?.length) return cannot(`${id} is in use by ${describeHolders(row.holders)}`);
    if (isMadeAtStart) return { canStart: null, reason: 'Proxmox makes its vGPU' };
    if (!row) return cannot(`${id} is neither stored nor running`);
    if (!isUuid(id) && row.type !== null && (isManaged || (via === 'hostpci' && !keepsDriver))) {
      return cannot(`its start would take ${id} off the driver that gives it a vGPU`);
    }
    if (row.running) {
      return row.holders ? CAN_START : { canStart: null, reason: 'only root is shown who uses a device' };
    }
    if (via !== 'hostdev' || !this.hasHook) return cannot(`${id} is stopped, and no hook starts it`);
    if (row.gpu || !isUuid(id)) return CAN_START;
    try {
      const file = definitionToStart(this.host, id);
      const hasRoom = file && this.host.sysfs.availableInstances(file.parent, file.definition.type);
      return hasRoom ? CAN_START : cannot(`no parent of ${id} has room for it`);
    } catch (error) {
      return cannot(causeOf(error));
    }
  }

  private ofVgpus(vm: Vm, stopped: readonly Want[], claimed: readonly VfioId[]): Outlook {
    const asks = vm.devices.some(isAsking);
    if (!asks) return stopped.length > 0 ? this.ofWants(stopped, claimed, true) : CAN_START;
    const plain = this.hasHook && this.ofWants([...stopped, ...wantsOf(this.host, vm, true)], claimed, false);
    if (plain && plain.canStart !== false) return plain;
    const moved = this.ofWants([...stopped, ...wantsOf(this.host, vm, false)], claimed, true);
    return { ...moved, needsVmStart: moved.canStart !== false };
  }

  private ofWants(wants: readonly Want[], claimed: readonly VfioId[], needsReason: boolean): Outlook {
    // Of an id that is free to change, or of a UUID that nothing has, only the kind matters.
    const essentials = wants.map((want) => {
      if ('storedId' in want || want.id === undefined) return want;
      const matters = want.isIdFixed && (!isUuid(want.id) || this.rowOf(want.id));
      return matters ? want : { ...want, id: isUuid(want.id) };
    });
    const key = JSON.stringify([essentials, claimed]);
    const outlook = this.known.get(key) ?? this.askPlanner(wants, claimed, needsReason);
    this.known.set(key, outlook);
    return outlook;
  }

  private askPlanner(wants: readonly Want[], claimed: readonly VfioId[], needsReason: boolean): Outlook {
    const gpus = this.gpus.map((gpu) => released(gpu, ({ id, heldBy }) => heldBy === null && claimed.includes(id)));
    try {
      const outcome = choose(gpus, wants, { newUuid: generateUuid, isClaimed: true, namedAs: this.namedAs });
      if (isChosen(outcome)) return CAN_START;
      if (!needsReason) return { canStart: false };
      const { reason, severity } = whyNoChoice(gpus, outcome, true);
      const isCertain = severity === 'refused' && !gpus.some((gpu) => mayHideTypeOf(gpu, outcome.want));
      return { canStart: isCertain ? false : null, reason: oneLine(reason) };
    } catch (error) {
      // One domain's type may fit several, which must not spoil the others' rows.
      return cannot(causeOf(error));
    }
  }
}
