/** Where NVIDIA's driver puts one more vGPU. The planner is tested against this, so the two share nothing. */
import type { NvidiaModel, TypeModel } from './models';

export interface GpuInstance {
  readonly id: number;
  readonly profile: number;
  readonly start: number;
  readonly compute: boolean;
  /** On Blackwell, one instance can take vGPUs of mixed sizes. */
  readonly mixed?: boolean;
}

/** The tool's numbers for the scheduler's policies. */
export const POLICIES = { bestEffort: 1, equalShare: 2, fixedShare: 3 } as const;

export interface Scheduler {
  readonly policy: number;
  /** Without one, the time slice adapts. */
  readonly sliceNs?: number | undefined;
}

/** What the driver keeps in memory, besides its vGPUs. */
export interface DriverState {
  readonly mixed: boolean;
  readonly mig: boolean;
  readonly migAfterReset: boolean;
  readonly instances: readonly GpuInstance[];
  /** Best effort, if there is none. */
  readonly scheduler?: Scheduler | undefined;
}

export interface Occupant {
  readonly type: TypeModel;
  /** The id of its instance under MIG, its placement in mixed mode, and otherwise 0. */
  readonly seat: number;
  /** Its placement within an instance of mixed sizes. */
  readonly inner?: number | undefined;
}

export function mixedPlacements({ placements }: NvidiaModel, { gigabytes }: TypeModel): number[] {
  return [...(placements[gigabytes] ?? [])];
}

/** The first placement that is free in a GPU instance of mixed sizes, whose vGPUs are `occupants`. */
export function placementInInstance(
  occupants: readonly Occupant[],
  { gigabytes, backing }: TypeModel,
): number | undefined {
  return Array.from({ length: backing?.sharers ?? 0 }, (_, slot) => slot * gigabytes).find((at) =>
    occupants.every(({ inner = 0, type }) => at + gigabytes <= inner || inner + type.gigabytes <= at),
  );
}

/** Every seat that a new vGPU could have. The driver gives it the first. */
export function freeSeats(
  model: NvidiaModel,
  state: DriverState,
  occupants: readonly Occupant[],
  type: TypeModel,
): number[] {
  const { backing, gigabytes } = type;
  const takesOneMore = (others: readonly Occupant[], limit: number): boolean =>
    others.length < limit && others.every((other) => other.type.gigabytes === gigabytes);
  if (state.mig !== (backing !== undefined)) return [];
  if (backing) {
    const on = (id: number): Occupant[] => occupants.filter(({ seat }) => seat === id);
    return state.instances
      .filter(({ profile }) => profile === backing.profile)
      .filter(({ id, mixed }) =>
        mixed ? placementInInstance(on(id), type) !== undefined : takesOneMore(on(id), backing.sharers),
      )
      .map(({ id }) => id)
      .sort((a, b) => a - b);
  }
  if (!state.mixed) return takesOneMore(occupants, type.most) ? [0] : [];
  return mixedPlacements(model, type).filter((at) =>
    occupants.every(({ seat, type: other }) => at + gigabytes <= seat || seat + other.gigabytes <= at),
  );
}

/** How many more the driver says that it has room for. In mixed mode that can be 0 for a type that it would accept. */
export function listedCount(
  model: NvidiaModel,
  state: DriverState,
  occupants: readonly Occupant[],
  type: TypeModel,
): number {
  const { length } = freeSeats(model, state, occupants, type);
  if (length === 0 || state.mig) return length;
  return Math.max(Math.min(type.most - occupants.length, state.mixed ? length : Infinity), 0);
}
