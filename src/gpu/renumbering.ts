/** A new driver may give a type another id. A function's type is stored with its name, which then wins. */
import type { TypeId } from '../common/names';
import type { NamedType } from '../common/type-names';
import type { InventoryVgpu } from './model';

/** `catalogue` is whole. An id that it still has stays, whatever name is stored beside it. */
export function presentIdOf(catalogue: readonly NamedType[], id: TypeId, name: string | undefined): TypeId {
  if (name === undefined || catalogue.some((type) => type.id === id)) return id;
  const [named, ...others] = catalogue.filter((type) => type.name === name);
  return named && others.length === 0 ? named.id : id;
}

/** A definition has no name for its type, so it cannot be followed. */
export function mayBeRenumbered({ start, running, definition, type }: InventoryVgpu): boolean {
  return start !== undefined && !running && !definition && type !== undefined;
}

/** Gives the stored functions the ids of `catalogue`. One that runs under its new id was listed twice, and no longer is. */
export function followNames(vgpus: readonly InventoryVgpu[], catalogue: readonly NamedType[]): InventoryVgpu[] {
  const merged = new Set<InventoryVgpu | undefined>();
  const followed = vgpus.map((vgpu): InventoryVgpu => {
    const { id, start, name, params, storedType = vgpu.type } = vgpu;
    if (!mayBeRenumbered(vgpu) || storedType === undefined) return vgpu;
    const type = presentIdOf(catalogue, storedType, name);
    if (type === vgpu.type) return vgpu;
    const running = vgpus.find((each) => each.id === id && each.type === type && each.running);
    merged.add(running);
    return { ...(running ?? vgpu), type, start, name, params, storedType };
  });
  return followed.filter((vgpu) => !merged.has(vgpu));
}
