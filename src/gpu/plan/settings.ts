/** The part of a plan that is about a GPU's settings. */
import { sum } from '../../common/group';
import {
  describeSettings,
  entriesOf,
  hasSettings,
  SETTINGS,
  settingsFrom,
  spellSize,
  type SettingKey,
  type SettingValue,
  type SettingValues,
} from '../../common/settings';
import { counted } from '../../common/text';
import { type Gpu, hasNoVfsEnabled } from '../model';
import { type SettingFact, sizesOf } from '../settings';
import { isUnknown } from '../unknown';
import { type GpuChange, onGpu } from './changes';
import { type Layout, storedTuning } from './layout';
import { conflict, type Problem, underHolders } from './problems';
import { exclusionsOf, lackOf, rangeProblems } from './setting-limits';

export interface SettingsPlan {
  readonly problems: readonly Problem[];
  /** Those that the driver takes while it enables the VFs. */
  readonly ofVfs: SettingValues;
  /** The VFs must go and come back, even if their number stays. */
  readonly recyclesVfs: boolean;
  /** Every vGPU must stop for a moment. */
  readonly restartsVgpus: boolean;
  /** At most one change each. */
  readonly tune: readonly GpuChange[];
  readonly giveBack: readonly GpuChange[];
}

interface Wanted {
  readonly key: SettingKey;
  readonly value: SettingValue;
  readonly fact: SettingFact;
}

const NO_CHANGE: SettingsPlan = {
  problems: [],
  ofVfs: {},
  recyclesVfs: false,
  restartsVgpus: false,
  tune: [],
  giveBack: [],
};

function valuesOf(wanted: readonly Wanted[]): SettingValues {
  return settingsFrom((key) => wanted.find((each) => each.key === key)?.value);
}

function nounsOf(settings: readonly { key: SettingKey }[]): string {
  return `the ${settings.map(({ key }) => SETTINGS[key].noun).join(' and the ')}`;
}

/** A size is compared for those VFs that are enabled and are to stay. */
function differs({ value, fact }: Wanted, count: number): boolean {
  const now = fact.value;
  if (typeof value !== 'object') return now !== value;
  return (
    Array.isArray(now) &&
    sizesOf(value, Math.min(count, now.length), fact.step).some((size, index) => size !== now[index])
  );
}

function roomProblems(
  { address }: Gpu,
  { key, value, fact: { capacity, step = 1 } }: Wanted,
  count: number,
): Problem[] {
  if (capacity === undefined || typeof value !== 'object') return [];
  const { noun } = SETTINGS[key];
  if (isUnknown(capacity)) {
    return [
      {
        severity: 'unchecked',
        cause: 'passing',
        reason: `on ${address}, could not check the room for its functions' ${noun}: ${capacity.unknown}`,
      },
    ];
  }
  const sizes = sizesOf(value, count, step);
  if (sum(sizes) <= capacity) return [];
  const fitting = sizes.filter((_, index) => sum(sizes.slice(0, index + 1)) <= capacity).length;
  const fewer = fitting > 0 ? `, or the first ${counted(fitting, 'function')} of these` : '';
  return [
    conflict(
      `there is no room for ${counted(count, 'function')} with the ${noun} ${SETTINGS[key].spell(value)}, which is ${spellSize(sum(sizes))} in all: ${address} has ${spellSize(capacity)} for its functions`,
      `The most that would fit is ${spellSize(Math.floor(capacity / count / step) * step)} each${fewer}.`,
      'no-room',
    ),
  ];
}

/** Why the vGPUs that are to go on running cannot stop for these settings. */
function restartRefusals(gpu: Gpu, layout: Layout, settings: readonly Wanted[]): Problem[] {
  if (settings.length === 0) return [];
  const { address } = gpu;
  const running = gpu.vgpus.filter((vgpu) => vgpu.running);
  const held = underHolders(`change ${nounsOf(settings)} of ${address}`, running);
  const stays = running.some((vgpu) => vgpu.type === undefined || layout.vgpus.some(({ from }) => from === vgpu));
  if (held.length > 0 || layout.restart || !stays) return held;
  return [
    conflict(
      `${nounsOf(settings)} of ${address} can be changed only while it runs no vGPU`,
      `Add --restart to \`mdevctl gpu set -p ${address}\`, which stops the vGPUs for a moment. They keep their ids.`,
    ),
  ];
}

function couldNotCheck({ address }: Gpu, settings: readonly Wanted[], why: string): Problem {
  return {
    severity: 'unchecked',
    cause: 'passing',
    reason: `on ${address}, could not check ${nounsOf(settings)}: ${why}`,
  };
}

/** A stored value is taken on trust beside running vGPUs. Without them it must be set now, as it cannot be once they run. */
function planUnknown(
  gpu: Gpu,
  layout: Layout,
  settings: readonly Wanted[],
  why: string,
): { due: readonly Wanted[]; problems: Problem[] } {
  const isStored = settings.every(({ key, value }) => storedTuning(gpu)[key] === value);
  const doubt = couldNotCheck(gpu, settings, why);
  if (isStored && layout.vgpus.some(({ from }) => from?.running)) return { due: [], problems: [doubt] };
  const reason = `cannot set ${nounsOf(settings)} of ${gpu.address} without ${gpu.features.tool}: ${why}`;
  const needsTool: Problem = {
    severity: 'needs-tool',
    cause: 'passing',
    reason,
    advice: "Run as root, and check that the GPU's driver is up.",
    kind: 'driver',
  };
  return { due: isStored ? [] : settings, problems: gpu.isLeftOnPfStub ? [doubt] : [needsTool, doubt] };
}

function withFacts({ settings }: Gpu, values: SettingValues): Wanted[] {
  return entriesOf(values).flatMap(([key, value]) => {
    const fact = settings.has[key];
    return fact ? { key, value, fact } : [];
  });
}

/** For a GPU that is forgotten. What cannot be given back now goes at the next boot. */
function planGivingBack(gpu: Gpu, layout: Layout): SettingsPlan {
  const ours = withFacts(gpu, storedTuning(gpu)).filter(({ fact }) => fact.isOurs);
  const ofVfs = ours.filter(({ fact }) => fact.changes === 'without-vfs');
  const whyNot = ({ fact: { value, changes } }: Wanted): string | undefined => {
    if (isUnknown(value)) return value.unknown;
    return changes === 'without-vgpus' && layout.vgpus.some(({ runs }) => runs) ? 'vGPUs go on running' : undefined;
  };
  const others = ours.filter((each) => !ofVfs.includes(each));
  const due = others.filter((each) => whyNot(each) === undefined);
  const staying = others.flatMap((each): Problem[] =>
    due.includes(each)
      ? []
      : [
          {
            severity: 'unchecked',
            cause: 'passing',
            reason: `${gpu.address} keeps ${nounsOf([each])} until the next boot: ${whyNot(each)}`,
          },
        ],
  );
  const held = restartRefusals(gpu, layout, ofVfs);
  const tuning = { values: {}, givenBack: due.map(({ key }) => key) };
  return {
    ...NO_CHANGE,
    problems: [...held, ...staying],
    recyclesVfs: ofVfs.length > 0 && held.length === 0,
    giveBack: due.length > 0 ? [{ action: 'tune', ...onGpu(gpu, `${nounsOf(due)} back to the driver`), tuning }] : [],
  };
}

/** A setting that is refused is left out, so that a boot still brings up the rest. */
export function planSettings(gpu: Gpu, layout: Layout): SettingsPlan {
  if (layout.file === 'remove') return planGivingBack(gpu, layout);
  const { settings = {} } = layout;
  if (!hasSettings(settings)) return NO_CHANGE;
  const faults = entriesOf(settings).map(
    ([key, value]) => [key, lackOf(gpu, key, value) ?? exclusionsOf(gpu, layout, key)[0]] as const,
  );
  const wanted = withFacts(gpu, settings).filter(({ key }) => faults.some(([each, fault]) => each === key && !fault));
  const count = layout.functions ?? gpu.vfs.enabled.length;

  const ofVfs = wanted.filter(({ fact }) => fact.changes === 'without-vfs');
  const changedVfs = ofVfs.filter((each) => differs(each, count));
  const vfRefusals = restartRefusals(gpu, layout, changedVfs);
  const recyclesVfs = changedVfs.length > 0 && vfRefusals.length === 0;
  const getsNewVfs =
    recyclesVfs || hasNoVfsEnabled(gpu) || (gpu.division?.functions === 'any' && count !== gpu.vfs.enabled.length);

  // The driver forgets what VFs had when it makes new ones.
  const isLost = getsNewVfs && !hasNoVfsEnabled(gpu);
  const changed = wanted.filter((each) => !ofVfs.includes(each) && (isLost || differs(each, count)));
  const why = changed.map(({ fact }) => fact.value).find(isUnknown)?.unknown;
  const unknown = why === undefined ? undefined : planUnknown(gpu, layout, changed, why);
  const stopping = unknown ? [] : changed.filter(({ fact }) => fact.changes === 'without-vgpus');
  const outOfRange = changed.flatMap(({ key, value, fact }) => rangeProblems(gpu, key, value, fact));
  const refusals = restartRefusals(gpu, layout, stopping);
  const isRefused = [...outOfRange, ...refusals].some(({ severity }) => severity === 'refused');
  const due = valuesOf(isRefused ? [] : (unknown?.due ?? changed));
  const tuning = { values: valuesOf(wanted.filter((each) => !ofVfs.includes(each))), givenBack: [] };
  return {
    problems: [
      ...faults.flatMap(([, fault]) => fault ?? []),
      ...(getsNewVfs || changedVfs.length > 0 ? ofVfs.flatMap((each) => roomProblems(gpu, each, count)) : []),
      ...(unknown?.problems ?? outOfRange),
      ...vfRefusals,
      ...refusals,
    ],
    ofVfs: valuesOf(ofVfs),
    recyclesVfs,
    restartsVgpus: stopping.length > 0 && !isRefused,
    tune: hasSettings(due) ? [{ action: 'tune', ...onGpu(gpu, describeSettings(due)), tuning }] : [],
    giveBack: [],
  };
}
