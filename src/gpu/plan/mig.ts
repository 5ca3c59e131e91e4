/** Room under MIG: which instances the vGPUs need, which of those are there, and where the others go. */
import { groupBy } from '../../common/group';
import { counted } from '../../common/text';
import type { StoredInstance } from '../../common/vgpu';
import { type Gpu, mayBeHeld, type PresentInstance, type Profile, totalMib, vgpusPerInstance } from '../model';
import { ifKnown, isUnknown } from '../unknown';
import { type Arrangement, gigabytes, type Sized } from './arrangement';
import { type Layout, storedSettings, takesRoom, type WantedVgpu } from './layout';
import { overlaps, placeAround } from './placement';

/** An instance in the making. */
interface Draft {
  readonly profile: Profile;
  readonly start: number | undefined;
  readonly present?: PresentInstance;
  vgpus: Backed[];
}

type Placed = Draft & { readonly start: number };

interface Backed extends Sized {
  readonly profile: Profile;
  readonly perInstance: number;
}

function storedInstance(
  instances: readonly StoredInstance[],
  { id }: Pick<WantedVgpu, 'id'>,
): StoredInstance | undefined {
  return instances.find(({ vgpus }) => id !== null && vgpus.includes(id));
}

/** The vGPUs of one instance have one size. */
function accepts({ profile, vgpus }: Draft, vgpu: Backed): boolean {
  return (
    profile.id === vgpu.profile.id && vgpus.length < vgpu.perInstance && vgpus.every(({ mib }) => mib === vgpu.mib)
  );
}

/** An instance stays as it is under a VM, where someone else has mixed sizes in it, and while it is someone's empty one. */
function isFixed({ vgpus }: Draft): boolean {
  return (
    vgpus.length === 0 || vgpus.some(({ running, mib }) => (running && mayBeHeld(running)) || mib !== vgpus[0]?.mib)
  );
}

/** Each vGPU goes where it is, or where it is stored, or else wherever it adds no instance. */
function assign(vgpus: readonly Backed[], layout: Layout, present: Draft[], mayGo: (draft: Draft) => boolean): Draft[] {
  const drafts = [...present];
  const homeOf = ({ running, vgpu, profile }: Backed): number | undefined => {
    // A function may be getting a new vGPU, of another profile than the one that is stored for it.
    const stored = storedInstance(layout.instances, vgpu);
    return ifKnown(running?.placement) ?? (stored?.profile === profile.name ? stored.start : undefined);
  };
  const put = (vgpu: Backed, isRight: (draft: Draft) => boolean): boolean =>
    drafts.find((draft) => isRight(draft) && accepts(draft, vgpu))?.vgpus.push(vgpu) !== undefined;
  const putHome = (vgpu: Backed): boolean =>
    homeOf(vgpu) !== undefined && put(vgpu, ({ start }) => start === homeOf(vgpu));
  const putAnywhere = (vgpu: Backed): boolean => put(vgpu, (draft) => draft.vgpus.length > 0) || put(vgpu, () => true);

  // The driver's word on where a vGPU runs is taken whatever else is in that instance.
  const putAsShown = (vgpu: Backed): boolean =>
    drafts.find(({ start }) => start === vgpu.running?.placement)?.vgpus.push(vgpu) !== undefined;

  const unlocated = vgpus.filter((vgpu) => vgpu.running && !putAsShown(vgpu));
  const pending = [
    ...unlocated.filter((vgpu) => !putHome(vgpu)).filter((vgpu) => !putAnywhere(vgpu)),
    ...vgpus.filter((vgpu) => !vgpu.running && !putHome(vgpu)),
  ];
  const homeless = pending.filter((vgpu) => {
    const [start, { profile }] = [homeOf(vgpu), vgpu];
    if (start === undefined || !profile.starts.includes(start)) return true;
    if (putHome(vgpu) || (vgpu.vgpu.runs && put(vgpu, (draft) => draft.vgpus.length === 0))) return false;
    const isInTheWay = (draft: Draft): boolean =>
      draft.start !== undefined &&
      (draft.vgpus.length > 0 || !mayGo(draft)) &&
      overlaps({ start, size: profile.size }, { start: draft.start, size: draft.profile.size });
    if (drafts.some(isInTheWay)) return true;
    const displaced = drafts.filter((draft) =>
      overlaps({ start, size: profile.size }, { start: draft.start ?? -Infinity, size: draft.profile.size }),
    );
    for (const draft of displaced) drafts.splice(drafts.indexOf(draft), 1);
    drafts.push({ profile, start, vgpus: [vgpu] });
    return false;
  });
  for (const vgpu of homeless) {
    if (!putAnywhere(vgpu)) drafts.push({ profile: vgpu.profile, start: undefined, vgpus: [vgpu] });
  }
  return drafts.filter((draft) => draft.vgpus.length > 0 || !mayGo(draft));
}

/** Moves idle vGPUs out of instances that are partly filled, into as few as will do. */
function repacked(drafts: readonly Draft[]): Draft[] {
  const copies = drafts.map((draft) => ({ ...draft, vgpus: [...draft.vgpus] }));
  const rank = (draft: Draft): number => draft.vgpus.length + (isFixed(draft) ? Infinity : 0);
  const ranked = copies.toSorted((a, b) => rank(b) - rank(a) || 0);
  for (const [index, source] of [...ranked.entries()].reverse()) {
    if (isFixed(source)) continue;
    const better = ranked.slice(0, index);
    source.vgpus = source.vgpus.filter(
      (vgpu) => better.find((draft) => accepts(draft, vgpu))?.vgpus.push(vgpu) === undefined,
    );
  }
  // An instance that was empty before is someone else's, and stays.
  return copies.filter(({ vgpus }, index) => vgpus.length > 0 || drafts[index]?.vgpus.length === 0);
}

/** Gives every draft a start, if they can all be had. The highest leaves the most room, as the large profiles begin at 0. */
function placedDrafts(drafts: readonly Draft[], mayMove: boolean): Placed[] | undefined {
  const byProfile = [...groupBy(drafts, ({ profile }) => profile.id).values()];
  if (byProfile.some((alike) => alike.length > (alike[0].profile.maxInstances ?? Infinity))) return undefined;
  const starts = placeAround(
    drafts.map((draft) => ({
      size: draft.profile.size,
      starts: draft.profile.starts.toSorted((a, b) => b - a),
      start: draft.start,
      mayMove: mayMove && !isFixed(draft),
    })),
  );
  return starts && drafts.map((draft, index) => ({ ...draft, start: starts[index] ?? 0 }));
}

/** `before` has the vGPUs where they are now. */
function arrangementOf(placed: readonly Placed[], before: readonly Draft[]): Arrangement {
  const startBefore = new Map(before.flatMap((draft) => draft.vgpus.map((each) => [each, draft.present?.start])));
  const homes = placed.flatMap(({ start, vgpus }) => vgpus.map((each) => ({ each, start })));
  const moved = homes.filter(({ each, start }) => each.running && (startBefore.get(each) ?? start) !== start);
  return {
    placements: new Map(homes.map(({ each, start }) => [each.vgpu, start])),
    moved: moved.map(({ each }) => each.vgpu),
    instances: placed.map(({ profile: { id, name, size }, start, vgpus }) => ({
      profile: id,
      name,
      size,
      start,
      vgpus: vgpus.map(({ vgpu }) => vgpu),
    })),
  };
}

/** Without placements, the catalogue's maxima are all that can be checked. Sizes are rounded up, and need not add up to the card. */
function checkMaxima(gpu: Gpu, vgpus: readonly Sized[]): Arrangement | undefined {
  const total = totalMib(gpu) ?? 0;
  const excess = [...groupBy(vgpus, ({ type }) => type).values()].find(
    (alike) => alike.length > alike[0].maxInstances,
  )?.[0];
  return (
    excess && { misfit: { cause: `has ${gigabytes(total)}, and takes ${excess.maxInstances} of ${excess.type.name}` } }
  );
}

export function arrangeMig(gpu: Gpu, layout: Layout, sized: readonly Sized[]): Arrangement {
  const [profiles, instances] = [ifKnown(gpu.profiles) ?? [], gpu.instances];
  const overMaxima = checkMaxima(gpu, sized);
  if (overMaxima) return overMaxima;
  const vgpus = sized.flatMap((each): Backed[] => {
    const profile = profiles.find(({ id }) => id === each.type.profile);
    return profile ? [{ ...each, profile, perInstance: vgpusPerInstance(gpu, each.type) }] : [];
  });
  if (vgpus.length < sized.length || isUnknown(instances)) {
    const isOn = gpu.mode === 'mig';
    return {
      unchecked: isOn ? 'its MIG instances' : 'the places for instances, which its driver gives only under MIG',
      needsTool: isOn,
    };
  }

  const staying = new Set(layout.vgpus.filter(takesRoom).map(({ from }) => from));
  const stored = storedSettings(gpu)?.instances ?? [];
  const vacated = gpu.vgpus
    .filter((vgpu) => !staying.has(vgpu))
    .map((vgpu) => ifKnown(vgpu.placement) ?? storedInstance(stored, vgpu)?.start);
  const present = instances
    .toSorted((a, b) => a.id - b.id)
    .map((instance): Draft => {
      const { profile: id, name, size, start } = instance;
      return {
        profile: profiles.find((each) => each.id === id) ?? { id, name, size, starts: [start] },
        start,
        present: instance,
        vgpus: [],
      };
    });
  const dropsLeftovers =
    layout.dropsLeftovers === true || layout.vgpus.some(({ runs, from }) => runs !== (from?.running ?? false));
  const mayGo = (draft: Draft): boolean =>
    layout.prune || vacated.includes(draft.start) || (dropsLeftovers && draft.present?.isOwn === true);
  const assigned = assign(vgpus, layout, present, mayGo);
  const placed =
    placedDrafts(assigned, false) ??
    (layout.restart ? (placedDrafts(repacked(assigned), true) ?? placedDrafts(assigned, true)) : undefined);
  if (placed) return arrangementOf(placed, assigned);
  const slices = Math.max(...profiles.map(({ size, starts }) => size + Math.max(...starts)));
  const unused = assigned.filter((draft) => draft.vgpus.length === 0).length;
  const others = unused > 0 ? `, and ${counted(unused, 'instance')} without a vGPU` : '';
  return {
    misfit: {
      cause: `has ${counted(slices, 'slice')} of memory, in which each profile has only certain places${others}`,
    },
  };
}
