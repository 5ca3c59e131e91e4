/** A full GPU lists no types, so the name of a running one has to be found elsewhere. */
import type { TypeId } from '../../common/names';
import type { NamedType } from '../../common/type-names';
import type { Vgpu } from '../../common/vgpu';
import type { Card } from '../../sysfs/pci';
import type { Host } from '../../host/host';
import { asGpu } from './kinds/index';

function noteName(model: string, type: TypeId | undefined): string {
  return `${model}-${type}`;
}

export function noteTypeName({ typeNames }: Host, { model }: Card, { type, name }: Vgpu): void {
  if (name !== undefined && typeNames.read(noteName(model, type)) !== name) {
    typeNames.write(noteName(model, type), name);
  }
}

/** From our note of when we made such a vGPU, or from what any card of the same model offers or has stored. */
export function findTypeName(host: Host, cards: readonly Card[], model: string, type: TypeId): string | undefined {
  const nameOn = (card: Card): string | undefined =>
    asGpu(host, card)
      ?.kind.carver?.offers(host, card)
      .find(({ id }) => id === type)?.name ??
    host.gpuStore.read(card.address)?.settings?.vgpus.find((vgpu) => vgpu.type === type)?.name;
  const alike = cards.filter((card) => card.model === model);
  return host.typeNames.read(noteName(model, type)) || alike.map(nameOn).find((name) => name !== undefined);
}

/** What a GPU offers now, and then what it has. */
export function knownTypes(offers: readonly NamedType[], members: readonly Vgpu[]): NamedType[] {
  return [...offers, ...members.flatMap(({ type, name }) => (type === undefined ? [] : { id: type, name }))];
}
