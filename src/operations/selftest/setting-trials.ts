/** What is assumed of a GPU's settings. A driver reads each back as it sets it, and fails if that differs. */
import { describeSettings, SETTINGS, settingsFrom, type SettingValues, spellSize } from '../../common/settings';
import { notTried, ok, wrong } from '../../gpu/drivers/assumption';
import type { Gpu, ObservedGpu } from '../../gpu/model';
import type { Plan } from '../../gpu/plan/changes';
import { planTrial } from '../../gpu/plan/trials';
import { ifKnown, isUnknown } from '../../gpu/unknown';
import type { Assumption } from './assumption';
import { FUNCTIONS_APPEAR } from './function-trials';

const TIMINGS: SettingValues = { time_slice_ms: 5, preempt_timeout_ms: 20 };
const SMALL_QUOTA_MIB = 1024;

/** Best effort comes last, as it rules no mode out. */
function schedulingsToTry({ settings: { has } }: Gpu): SettingValues[] {
  const names = has.scheduler ? (has.scheduler.choices ?? SETTINGS.scheduler.choices ?? []) : [];
  const policies = names.map((name) => SETTINGS.scheduler.parse(String(name))).reverse();
  const withPolicy = policies.map((policy) => settingsFrom((key) => (key === 'scheduler' ? policy : undefined)));
  const timings = settingsFrom((key) => has[key] && TIMINGS[key]);
  return withPolicy.map((values, index) => (index === 0 ? { ...values, ...timings } : values));
}

/** A driver that is tuned only without vGPUs shows its time slice only with a VM, unless we have set it ourselves. */
function mayHideTimeSlice({ settings: { has } }: Gpu): boolean {
  const { scheduler, time_slice_ms: slice } = has;
  return slice?.changes === 'without-vgpus' && !slice.isOurs && scheduler?.value !== 'best-effort';
}

export const SCHEDULING: Assumption = {
  name: 'scheduling',
  try: (bench) =>
    bench.trialIn('one-size', async (turn) => {
      const { gpu } = turn;
      const now = gpu.settings.has.scheduler?.value;
      if (now === undefined) return notTried('it has no scheduler that can be set');
      if (isUnknown(now)) return notTried(`its scheduler cannot be told: ${now.unknown}`);
      if (gpu.ready.length === 0) return notTried('it has no function that is ready');
      if (mayHideTimeSlice(gpu)) {
        return notTried('someone else has set its scheduler, whose time slice could not be put back');
      }
      const all = schedulingsToTry(gpu);
      for (const settings of all) {
        const refusal = await turn.offer((each) => planTrial(each, { settings }));
        if (refusal) return wrong(`it to take ${describeSettings(settings)}`, refusal.reason);
      }
      return ok(`it took ${all.map(describeSettings).join('; ')}`);
    }),
};

/** The planner is told of no capacity, so that the driver judges the room. */
function planQuotas(gpu: ObservedGpu, functions: number, mib: number): Plan {
  const { has } = gpu.settings;
  const settings = { ...gpu.settings, has: { ...has, memory: has.memory && { ...has.memory, capacity: undefined } } };
  return planTrial({ ...gpu, settings }, { functions, bind: 'vfio-pci', restart: true, settings: { memory: [mib] } });
}

export const FUNCTION_MEMORY: Assumption = {
  name: 'function-memory',
  after: FUNCTIONS_APPEAR.name,
  try: (bench) =>
    bench.trial(async (turn) => {
      const { memory } = turn.gpu.settings.has;
      if (!memory) return notTried('it has no setting for the memory of its functions');
      const { step = 1 } = memory;
      const [count, capacity] = [turn.gpu.vfs.total, ifKnown(memory.capacity)];
      const most = capacity === undefined ? SMALL_QUOTA_MIB : Math.floor(capacity / count / step) * step;
      const what = `${count} functions of ${spellSize(most)}`;
      const refusal = await turn.offer((gpu) => planQuotas(gpu, count, most));
      if (refusal) return wrong(`room for ${what}`, refusal.reason);
      if (capacity === undefined) return ok(`it took ${what}. Its limit was not tried, as its memory cannot be read`);
      const isRefused = await turn.offer((gpu) => planQuotas(gpu, count, most + step));
      return isRefused
        ? ok(`it took ${what}, and refused ${spellSize(step)} more for each`)
        : wrong(`room for ${what} at most`, `it took ${spellSize(most + step)} for each`);
    }),
};
