/** Checks of definitions, against the parents and the running devices. */
import { describeDevice, type Device, kindKey } from '../common/device';
import { groupBy } from '../common/group';
import { counted, shellWord } from '../common/text';
import { quirksOf } from '../config/quirks';
import type { ReadableFile } from '../config/stored-file';
import { underreportsRoom } from '../operations/gpu/device-start';
import { parentSpelledOtherwise, unknownType } from '../sysfs/explain';
import { AS_ROOT, cureForUnreadable, plainRewrite, whyAbsent, withoutGroup } from './advice';
import { type Check, commandFor, type Finding } from './check';
import type { Survey } from './survey';

function finding(device: Device, cause: string, fix: string): Finding {
  return { subject: describeDevice(device), cause, fix };
}

function eachDefinition(inspect: (file: ReadableFile, survey: Survey) => Finding | undefined): Check['find'] {
  return (survey) => survey.definitions.flatMap((file) => inspect(file, survey) ?? []);
}

/** The auto definitions whose parent and type are there, so that nothing but room or rivalry keeps them down. */
function startable({ definitions, host: { sysfs } }: Survey): ReadableFile[] {
  return definitions.filter(
    ({ parent, definition }) => definition.start === 'auto' && sysfs.hasType(parent, definition.type),
  );
}

export const DEFINITION_CHECKS: readonly Check[] = [
  {
    id: 'unreadable-definition',
    severity: 'error',
    find: ({ unreadable, unlistable }) => [
      ...unlistable.map(({ path, fault }) => ({ subject: path, cause: fault.reason, fix: AS_ROOT })),
      ...unreadable.map((file) => ({
        subject: file.path,
        cause: file.fault.reason.replace(` ${file.path}`, ''),
        fix: cureForUnreadable(file),
      })),
    ],
  },
  {
    id: 'unknown-type',
    severity: 'error',
    find: eachDefinition((file, { host: { sysfs }, parents }) => {
      const { parent, definition } = file;
      if (!parents.includes(parent) || sysfs.hasType(parent, definition.type)) return undefined;
      const { reason, advice } = unknownType(sysfs, parent, definition.type);
      return finding(file, `${reason}. ${advice}`, commandFor('modify', file, '-t', 'TYPE'));
    }),
  },
  {
    id: 'parent-letter-case',
    severity: 'error',
    find: eachDefinition((file, { parents }) => {
      const parent = parents.includes(file.parent) ? undefined : parentSpelledOtherwise(parents, file.parent);
      if (parent === undefined) return undefined;
      const copy = commandFor('define', { uuid: file.uuid, parent }, '--jsonfile', file.path);
      const cause = `the parent is called ${parent}, and no other spelling or letter case counts`;
      return finding(file, cause, `${copy} && ${commandFor('undefine', file)}`);
    }),
  },
  {
    id: 'too-many-auto-devices',
    severity: 'error',
    find(survey) {
      const waiting = startable(survey).filter(
        (file) => !survey.running.has(file.uuid) && !underreportsRoom(survey.host, file.parent),
      );
      return [...groupBy(waiting, kindKey).values()].flatMap((files) => {
        const { parent, definition } = files[0];
        const room = survey.host.sysfs.availableInstances(parent, definition.type) ?? 0;
        if (files.length <= room) return [];
        return {
          subject: parent,
          cause: `it has ${counted(room, 'instance')} of ${definition.type} available for ${counted(files.length, 'auto device')} yet to start`,
          fix: files
            .slice(room)
            .map((file) => commandFor('modify', file, '--manual'))
            .join(' && '),
        };
      });
    },
  },
  {
    id: 'auto-under-several-parents',
    severity: 'error',
    find({ definitions, parents, running }) {
      const auto = definitions.filter((file) => file.definition.start === 'auto' && parents.includes(file.parent));
      return [...groupBy(auto, (file) => file.uuid)].flatMap(([uuid, files]) => {
        if (files.length === 1) return [];
        const keeper = files.find((file) => file.parent === running.get(uuid)?.parent) ?? files[0];
        const others = files.filter((file) => file !== keeper);
        return {
          subject: uuid,
          cause: `it is set to auto under ${files.map((file) => file.parent).join(' and ')}, but can run only once`,
          fix: others.map((file) => commandFor('modify', file, '--manual')).join(' && '),
        };
      });
    },
  },
  {
    id: 'absent-parent',
    severity: 'warning',
    find: eachDefinition((file, { host, parents, gpus }) => {
      if (parents.includes(file.parent) || parentSpelledOtherwise(parents, file.parent)) return undefined;
      // The checks of stored GPUs speak for these.
      if (gpus.some((gpu) => gpu.file && gpu.vgpus.some(({ id, start }) => id === file.uuid && start === 'auto'))) {
        return undefined;
      }
      const { cause, cure } = whyAbsent(host, file.parent);
      return finding(file, cause, `${cure}  # or, if it is gone for good: ${commandFor('undefine', file)}`);
    }),
  },
  {
    id: 'auto-not-running',
    severity: 'warning',
    find: (survey) =>
      startable(survey).flatMap((file) => {
        const current = survey.running.get(file.uuid);
        if (current?.parent === file.parent) return [];
        const start = commandFor('start', file);
        if (!current) return finding(file, 'it is set to auto, but is not running', start);
        const cause = `it is set to auto, but its UUID is running on ${current.parent}`;
        return finding(file, cause, `mdevctl stop -u ${file.uuid} && ${start}`);
      }),
  },
  {
    id: 'running-type-differs',
    severity: 'warning',
    find: eachDefinition((file, { running }) => {
      const current = running.get(file.uuid);
      if (current?.parent !== file.parent || current.type === file.definition.type) return undefined;
      const cause = `it is running with the type ${current.type}, but is defined with ${file.definition.type}`;
      return finding(file, cause, `mdevctl stop -u ${file.uuid} && ${commandFor('start', file)}`);
    }),
  },
  {
    id: 'unfinished-start',
    severity: 'warning',
    find: eachDefinition((file, { running, host: { unfinished } }) => {
      if (running.get(file.uuid)?.parent !== file.parent || !unfinished.has(file.uuid)) return undefined;
      return finding(file, 'its start has not finished, so it may lack attributes', commandFor('start', file));
    }),
  },
  {
    id: 'questionable-definition',
    severity: 'warning',
    find: ({ definitions }) =>
      definitions.flatMap(({ path, complaints }) =>
        complaints.map((cause) => ({ subject: path, cause, fix: `sudoedit ${shellWord(path)}` })),
      ),
  },
  {
    id: 'read-differently',
    severity: 'warning',
    find: eachDefinition((file) => {
      const quirks = quirksOf(file);
      if (quirks.length === 0) return undefined;
      const cause = `upstream's mdevctl and IBM's ap-check misread this file or pass it over: ${quirks.map(({ reason }) => reason).join(', and ')}`;
      return { subject: file.path, cause, fix: plainRewrite(file, quirks) };
    }),
  },
  {
    id: 'no-iommu-group',
    severity: 'warning',
    find: ({ running, usage }) =>
      [...running.values()]
        .filter(({ uuid }) => usage.groupNode(uuid) === undefined)
        .map((device) => withoutGroup(describeDevice(device))),
  },
  {
    id: 'stray-file',
    severity: 'warning',
    find: ({ strays }) =>
      strays.map((path) => ({
        subject: path,
        cause: 'its name is not a UUID, so it is not read as a definition',
        fix: `mv ${shellWord(path)} ELSEWHERE`,
      })),
  },
];
