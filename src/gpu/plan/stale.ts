/** Takes the room of stale claims, as far as it is needed. */
import type { VfioId } from '../../common/names';
import { type Gpu, isStale } from '../model';

export function staleIds({ vgpus }: Gpu): VfioId[] {
  return vgpus.filter(isStale).map(({ id }) => id);
}

/** None if it fits without any, and none if it does not fit with all. */
export function fewestToReclaim(stale: readonly VfioId[], fitsWithout: (ids: readonly VfioId[]) => boolean): VfioId[] {
  if (stale.length === 0 || fitsWithout([]) || !fitsWithout(stale)) return [];
  return stale.reduceRight(
    (needed, id) => {
      const fewer = needed.filter((each) => each !== id);
      return fitsWithout(fewer) ? fewer : needed;
    },
    [...stale],
  );
}
