import type { Script } from '../callouts/discovery';
import { compareDevices, type RunningDevice } from '../common/device';
import type { ParentName, Uuid } from '../common/names';
import type { Scan } from '../config/store';
import { inspectFile, isReadable, type ReadableFile, type UnreadableFile } from '../config/stored-file';
import type { Host } from '../operations/host';
import type { HardwareSurvey } from '../sysfs/hardware';
import { type AutostartGap, autostartGaps } from '../system/autostart-files';

/** The host, read once for all the checks. */
export interface Survey extends Pick<Host, 'sysfs' | 'unfinished'>, Pick<Scan, 'strays' | 'unlistable'> {
  readonly parents: readonly ParentName[];
  /** Only for a host without parents: on any other, a GPU without virtual functions is nothing to remark on. */
  readonly hardware: HardwareSurvey | undefined;
  readonly definitions: readonly ReadableFile[];
  readonly unreadable: readonly UnreadableFile[];
  readonly running: ReadonlyMap<Uuid, RunningDevice>;
  readonly scripts: readonly Script[];
  readonly autostartGaps: readonly AutostartGap[];
}

export function takeSurvey({ root, config, sysfs, unfinished, callouts }: Host): Survey {
  const { entries, strays, unlistable } = config.scan();
  const files = entries
    .sort(compareDevices)
    .map(inspectFile)
    .filter((file) => file !== undefined);
  const parents = sysfs.parents();
  return {
    sysfs,
    unfinished,
    strays: strays.sort(),
    unlistable,
    parents,
    hardware: parents.length === 0 ? sysfs.hardware() : undefined,
    definitions: files.filter(isReadable),
    unreadable: files.filter((file): file is UnreadableFile => !isReadable(file)),
    running: new Map(sysfs.allRunning().map((device) => [device.uuid, device])),
    // A dot file, such as .keep, was never meant to run.
    scripts: callouts.installed().filter(({ name, obstacle }) => !(obstacle && name.startsWith('.'))),
    autostartGaps: autostartGaps(root),
  };
}
