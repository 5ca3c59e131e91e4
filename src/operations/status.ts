/** Every device on the host, with who uses it. */
import type { StartMode } from '../common/device';
import { memoized } from '../common/memo';
import { isUuid, type ParentName, type PciAddress, type TypeId, type VfioId } from '../common/names';
import { PARAMS_ATTRIBUTE } from '../common/vgpu';
import { driverOf } from '../gpu/drivers/index';
import { compareVgpus, Inventory } from '../gpu/inventory';
import type { Gpu, InventoryVgpu, ObservedVgpu } from '../gpu/model';
import { notedCatalogue } from '../gpu/noted-catalogue';
import { ifKnown } from '../gpu/unknown';
import type { Host } from '../host/host';
import type { Usage } from '../sysfs/in-use';
import type { Holder } from '../system/processes';
import { warnOfFaults } from './gpu/lookup';

/** Part of the JSON output, so its keys never change. */
export interface StatusRow {
  readonly id: VfioId;
  readonly parent: ParentName;
  readonly gpu: PciAddress | null;
  readonly type: TypeId | null;
  readonly name: string | null;
  readonly start: StartMode | null;
  readonly defined: boolean;
  readonly running: boolean;
  /** Those that it runs with, or while it is stopped, those that are stored. */
  readonly params: string | null;
  readonly memory_mib: number | null;
  readonly holders: Holder[] | null;
  /** The VMs whose configurations name it, running or not. */
  readonly named_by: string[] | null;
  readonly owner: string | null;
}

type GpuOfRow = Pick<Gpu, 'address' | 'model' | 'catalogue'>;

type VgpuOfRow = InventoryVgpu & Pick<ObservedVgpu, 'currentParams'>;

function paramsOf({ sysfs }: Host, gpu: GpuOfRow | null, vgpu: VgpuOfRow): string | null {
  const { id, type, running, params, currentParams } = vgpu;
  if (type === undefined || !driverOf(gpu?.model).features.hasParams) return params || null;
  return (running ? (ifKnown(currentParams) ?? sysfs.attribute(id, PARAMS_ATTRIBUTE)) : params) ?? null;
}

/** Gives a maker of rows, which searches /proc once for them all. */
export function statusRowMaker(
  host: Host,
  usage: Usage = host.sysfs.usage(),
): (gpu: GpuOfRow | null, vgpu: VgpuOfRow) => StatusRow {
  const { vms } = host;
  const noted = memoized((model: string) => notedCatalogue(host, model));
  const sizeOf = ({ model, catalogue }: GpuOfRow, { type, name }: InventoryVgpu): number | undefined =>
    catalogue.find(({ id }) => id === type)?.mib ??
    noted(model ?? '').find((each) => (name === undefined ? each.id === type : each.name === name))?.mib;
  return (gpu, vgpu) => {
    const { id, parent, type, name, start, running, claim, mib } = vgpu;
    const holders = usage.holders(id);
    return {
      id,
      parent,
      gpu: gpu?.address ?? null,
      type: type ?? null,
      name: name ?? null,
      start: start ?? null,
      defined: start !== undefined,
      running,
      params: paramsOf(host, gpu, vgpu),
      memory_mib: mib ?? (gpu && type && sizeOf(gpu, vgpu)) ?? null,
      // A UUID that is stored here may be running elsewhere.
      holders: running ? holders : holders && [],
      named_by: vms.naming(id) ?? null,
      owner: claim?.owner ?? null,
    };
  };
}

/** Sorted by parent and id. `parent` may be a GPU. */
export function statusRows(host: Host, id: VfioId | undefined, parent: ParentName | undefined): StatusRow[] {
  const inventory = new Inventory(host, id !== undefined && isUuid(id) ? id : undefined);
  const gpus = inventory.gpus();
  const underGpus = new Set(
    gpus.flatMap(({ vgpus, unreadable }) => [...vgpus, ...unreadable].map((each) => each.parent)),
  );
  const groups = [
    ...gpus,
    { address: null, ...inventory.mediated(inventory.parents().filter((each) => !underGpus.has(each))) },
  ];
  const rowOf = statusRowMaker(host);
  const rows = groups.flatMap((group) => {
    warnOfFaults(host, group);
    const isWanted = (vgpu: InventoryVgpu): boolean =>
      (id === undefined || vgpu.id === id) &&
      (parent === undefined || vgpu.parent === parent || group.address === parent);
    const wanted = group.vgpus.filter(isWanted);
    if (wanted.length === 0) return [];
    const gpu = group.address && { ...group, model: group.card?.model ?? null, catalogue: group.listing().types };
    return wanted.map((vgpu) => rowOf(gpu, vgpu));
  });
  return rows.sort(compareVgpus);
}
