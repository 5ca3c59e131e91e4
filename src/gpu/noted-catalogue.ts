/** A model's catalogue as the last change found it, for the commands that run no tool. A busy GPU lists few types, and no sizes. */
import { isJsonObject } from '../common/json';
import { isTypeId } from '../common/names';
import type { Host } from '../host/host';
import type { Gpu, VgpuType } from './model';

export type NotedType = Pick<VgpuType, 'id' | 'name' | 'mib'>;

function noteOf(model: string): string {
  return `${model}.catalogue`;
}

function typesIn(text: string): NotedType[] {
  try {
    const json: unknown = JSON.parse(text);
    return (Array.isArray(json) ? json : [])
      .filter(isJsonObject)
      .flatMap(({ id, name, mib }) =>
        typeof id === 'string' && isTypeId(id)
          ? { id, name: typeof name === 'string' ? name : undefined, mib: typeof mib === 'number' ? mib : undefined }
          : [],
      );
  } catch {
    return [];
  }
}

/** Empty if none was noted in this boot. */
export function notedCatalogue({ driverNotes }: Host, model: string): NotedType[] {
  return typesIn(driverNotes.read(noteOf(model)) ?? '[]');
}

/** Only a whole catalogue is noted. A list from sysfs has no sizes, so those that are noted already stay. */
export function noteCatalogue(host: Host, { model, catalogue, otherTypes, division }: Gpu): void {
  if (model === null || otherTypes !== null || division?.functions !== 'all') return;
  const before = notedCatalogue(host, model);
  const isKnown = ({ id, name, mib }: NotedType): boolean =>
    before.some((each) => each.id === id && each.name === name && each.mib === (mib ?? each.mib));
  if (catalogue.every(isKnown)) return;
  const sizeOf = (name: string | undefined): number | undefined => before.find((each) => each.name === name)?.mib;
  const types = catalogue.map(({ id, name, mib = sizeOf(name) }) => ({ id, name, mib }));
  host.driverNotes.write(noteOf(model), JSON.stringify(types));
}
