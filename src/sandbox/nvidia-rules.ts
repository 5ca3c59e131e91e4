/** Where NVIDIA's driver puts one more vGPU. The planner is tested against this, so the two share nothing. */
import type { NvidiaModel, TypeModel } from './models';

export interface GpuInstance {
  readonly id: number;
  readonly profile: number;
  readonly start: number;
  readonly compute: boolean;
}

/** What the driver keeps in memory, besides its vGPUs. */
export interface DriverState {
  readonly mixed: boolean;
  readonly mig: boolean;
  readonly migAfterReset: boolean;
  readonly instances: readonly GpuInstance[];
}

export interface Occupant {
  readonly type: TypeModel;
  /** The id of its instance under MIG, its placement in mixed mode, and otherwise 0. */
  readonly seat: number;
}

export function mixedPlacements(
  { generation, gigabytes: region }: NvidiaModel,
  { gigabytes, most }: TypeModel,
): number[] {
  if (generation === 'blackwell') return Array.from({ length: most }, (_, slot) => Math.floor((region * slot) / most));
  const slots = [16, 8, 4, 2].find((count) => count <= most) ?? 1;
  const edge = (slot: number): number => Math.floor((region * slot) / slots);
  return Array.from({ length: slots }, (_, slot) => (slot % 2 === 0 ? edge(slot) : edge(slot + 1) - gigabytes));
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
      .filter(({ id, profile }) => profile === backing.profile && takesOneMore(on(id), backing.sharers))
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
