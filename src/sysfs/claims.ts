/** Whom a vGPU is for: one file for each device, under /run. Whoever changes one holds the lock on the GPUs. */
import { Failure } from '../common/errors';
import { isJsonObject } from '../common/json';
import {
  isPciAddress,
  isTypeId,
  isUuid,
  parsePciAddress,
  type PciAddress,
  type TypeId,
  type VfioId,
} from '../common/names';
import type { Machine } from '../system/machine';
import type { Notes } from '../system/notes';
import { type DeviceNotes, parseNote, textIn } from './device-notes';

/** The holder of a lease, or a VM. */
export interface Owner {
  readonly name: string;
  readonly isVm: boolean;
  /** A VM goes by this if it has one, and else by its name. */
  readonly uuid?: string | undefined;
}

export interface Claimant extends Owner {
  /** When it last asked, in seconds since boot. */
  readonly since: number;
}

export interface Claim {
  readonly id: VfioId;
  /** Undefined for a mediated device that is no vGPU. */
  readonly gpu?: PciAddress | undefined;
  readonly type: TypeId | undefined;
  readonly typeName?: string | undefined;
  readonly params?: string | undefined;
  /** There are several only for a stored device, which any number of VMs may name. */
  readonly claimants: readonly Claimant[];
  /** `PENDING` until the vGPU is made, then what tells it from later ones with its id, and at last `GONE`. */
  readonly identity: string;
}

export const PENDING = 'pending';
/** The vGPU has been removed, and its GPU instance may not have been. */
export const GONE = 'gone';

export function isSameOwner(a: Owner, b: Owner): boolean {
  return a.isVm === b.isVm && (a.uuid !== undefined && b.uuid !== undefined ? a.uuid === b.uuid : a.name === b.name);
}

function claimantsIn(json: unknown): Claimant[] {
  return (Array.isArray(json) ? json : [])
    .filter(isJsonObject)
    .flatMap(({ name, isVm, uuid, since }) =>
      typeof name === 'string' ? { name, isVm: isVm === true, uuid: textIn(uuid), since: Number(since) || 0 } : [],
    );
}

function typeIn(json: unknown): TypeId | undefined {
  const text = textIn(json);
  return text !== undefined && isTypeId(text) ? text : undefined;
}

export class Claims {
  constructor(
    private readonly notes: Notes,
    private readonly deviceNotes: DeviceNotes,
    private readonly machine: Machine,
    private readonly graceSeconds: number,
  ) {}

  /** Those that may have a claim. */
  ids(): Set<string> {
    return new Set([...this.notes.names(), ...this.deviceNotes.ids()]);
  }

  /** Whether or not its vGPU is still there. */
  read(id: VfioId): Claim | undefined {
    const text = this.notes.read(id);
    if (text === undefined) return this.leftByRelease16(id);
    const { gpu, type, typeName, params, claimants, identity } = parseNote(text);
    const claim = {
      id,
      gpu: parsePciAddress(textIn(gpu) ?? ''),
      type: typeIn(type),
      typeName: textIn(typeName),
      params: textIn(params),
    };
    const owners = claimantsIn(claimants);
    return owners.length > 0 ? { ...claim, claimants: owners, identity: textIn(identity) ?? GONE } : undefined;
  }

  all(): Claim[] {
    return [...this.ids()].sort().flatMap((id) => (isUuid(id) || isPciAddress(id) ? (this.read(id) ?? []) : []));
  }

  of(owner: Owner): Claim[] {
    return this.all().filter(({ claimants }) => claimants.some((each) => isSameOwner(each, owner)));
  }

  /** The claim on the device that runs now with this id and type. An old claim never names a later device. */
  on(id: VfioId, type: TypeId | undefined): Claim | undefined {
    const claim = this.read(id);
    if (!claim || claim.type !== type) return undefined;
    return claim.identity === PENDING || claim.identity === this.deviceNotes.identityOf(id, type) ? claim : undefined;
  }

  claimant(owner: Owner): Claimant {
    return { ...owner, since: this.machine.uptimeSeconds() };
  }

  isPastGrace({ since }: Claimant): boolean {
    return this.machine.uptimeSeconds() - since >= this.graceSeconds;
  }

  write({ id, ...claim }: Claim): void {
    const text = JSON.stringify(claim);
    this.notes.replace(id, text);
    if (this.notes.read(id) !== text) {
      throw new Failure(
        `the claim on ${id} cannot be recorded under /run`,
        'Run as root, and check that /run can be written.',
      );
    }
  }

  /** Ties a pending claim to the device that has just been made. */
  confirm(id: VfioId): void {
    const claim = this.read(id);
    if (claim?.identity === PENDING) this.write({ ...claim, identity: this.deviceNotes.identityOf(id, claim.type) });
  }

  remove(id: VfioId): void {
    this.notes.remove(id);
    const old = this.leftByRelease16(id);
    if (old) this.deviceNotes.add(id, old.type, { owner: undefined, startedFor: undefined });
  }

  /** That release noted no time, so such a claim counts as made now, and never lapses. */
  private leftByRelease16(id: VfioId): Claim | undefined {
    const { identity, owner, startedFor } = this.deviceNotes.raw(id);
    const name = textIn(owner) ?? textIn(startedFor);
    if (name === undefined || typeof identity !== 'string') return undefined;
    const type = typeIn(identity.slice(0, identity.lastIndexOf(' ')));
    return { id, type, identity, claimants: [this.claimant({ name, isVm: owner === undefined })] };
  }
}
