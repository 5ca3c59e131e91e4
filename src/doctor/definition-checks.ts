/** Checks of definitions, against the parents and the running devices. */
import { describeDevice, type Device, kindKey } from '../common/device';
import { byHand, remarked } from '../common/fix';
import { groupBy } from '../common/group';
import { counted, shellWord } from '../common/text';
import { quirksOf } from '../config/quirks';
import type { ReadableFile } from '../config/stored-file';
import { problemsOf } from '../gpu/plan/changes';
import { underreportsRoom } from '../operations/gpu/device-start';
import { parentSpelledOtherwise, unknownType } from '../sysfs/explain';
import {
  asRoot,
  cureForComplaint,
  cureForUnreadable,
  hidingFix,
  plainRewrite,
  whyAbsent,
  withoutGroup,
} from './advice';
import { type Check, commandFor, type Finding } from './check';
import { needsOfGpu, startOf, stateOf } from './device-state';
import { guessed, successorOf } from './making';
import type { Survey } from './survey';
import { topic } from './topics';

function finding(device: Device, cause: string, fix: string): Finding {
  return { subject: describeDevice(device), cause, fix, about: [topic.device(device.uuid)] };
}

/** For a fault that keeps the device from starting. One of several definitions of a UUID may be spare. */
function fatal(survey: Survey, file: ReadableFile, found: Finding): Finding {
  return stateOf(survey, file.uuid).file === file ? { ...found, blocks: [topic.definition(file.uuid)] } : found;
}

function retypingFix(survey: Survey, file: ReadableFile): string {
  const { uuid, parent, definition } = file;
  const offered = survey.host.sysfs.namedTypes(parent);
  const running = survey.running.get(uuid);
  if (running?.parent === parent) return commandFor('modify', file, '-t', running.type);
  const successor = successorOf(survey, { id: definition.type, name: undefined }, survey.gpuAt(parent), offered);
  if (!successor) return byHand('dmesg', 'see why the driver gives this parent no types');
  const modify = commandFor('modify', file, '-t', successor.type.id);
  return successor.isGuess ? remarked(modify, guessed(successor.type, 'mdevctl types')) : modify;
}

function eachDefinition(inspect: (file: ReadableFile, survey: Survey) => Finding | undefined): Check['find'] {
  return (survey) => survey.definitions.flatMap((file) => inspect(file, survey) ?? []);
}

/** The auto definitions whose parent and type are there, so that nothing but room or rivalry keeps them down. */
function startable({ definitions, gpuAt, host: { sysfs } }: Survey): ReadableFile[] {
  return definitions.filter(
    ({ parent, definition }) =>
      definition.start === 'auto' && sysfs.hasType(parent, definition.type) && !gpuAt(parent)?.isStopped,
  );
}

/** The auto devices that are yet to start, by parent and type, where the driver has room for only some. */
function overbooked(survey: Survey): { files: [ReadableFile, ...ReadableFile[]]; room: number }[] {
  const waiting = startable(survey).filter(
    (file) => !survey.running.has(file.uuid) && !underreportsRoom(survey.host, file.parent),
  );
  return [...groupBy(waiting, kindKey).values()].flatMap((files) => {
    const room = survey.host.sysfs.availableInstances(files[0].parent, files[0].definition.type) ?? 0;
    return files.length > room ? { files, room } : [];
  });
}

/** On a stored GPU, its own fix is milder than to give a definition up, as transient vGPUs may have the room. */
function surplusFix(survey: Survey, surplus: readonly ReadableFile[], parent: string): Pick<Finding, 'fix' | 'needs'> {
  const gpu = survey.gpuAt(parent);
  const needs = needsOfGpu(survey, gpu);
  if (gpu?.file?.settings && problemsOf(survey.restoring(gpu), 'refused').length > 0) {
    const { address } = gpu;
    return { fix: `mdevctl gpu start -p ${address}`, needs: [...needs, topic.layout(address), topic.restore(address)] };
  }
  if (gpu?.obstacles.length) return { fix: `mdevctl start-parent-mdevs ${parent}`, needs };
  return { fix: surplus.map((file) => commandFor('modify', file, '--manual')).join(' && ') };
}

export const DEFINITION_CHECKS: readonly Check[] = [
  {
    id: 'unreadable-definition',
    severity: 'error',
    find: (survey) => [
      ...survey.unlistable.map(({ path, fault }) => ({
        subject: path,
        cause: fault.reason,
        fix: survey.host.machine.isRoot()
          ? byHand(`ls -ld ${shellWord(path)}`, 'make it a directory that can be read')
          : asRoot(survey),
        about: survey.focus.id ? [topic.device(survey.focus.id)] : [],
      })),
      ...survey.unreadable.map((file) => ({
        subject: file.path,
        cause: file.fault.reason.replace(` ${file.path}`, ''),
        ...cureForUnreadable(survey, file),
        about: [topic.device(file.uuid)],
        blocks: survey.definitionsOf(file.uuid).length === 0 ? [topic.definition(file.uuid)] : [],
      })),
    ],
  },
  {
    id: 'unknown-type',
    severity: 'error',
    find: eachDefinition((file, survey) => {
      const [{ sysfs }, { parent, definition }] = [survey.host, file];
      if (!survey.parents.includes(parent) || sysfs.hasType(parent, definition.type)) return undefined;
      const { reason, advice } = unknownType(sysfs, parent, definition.type);
      return fatal(survey, file, finding(file, `${reason}. ${advice}`, retypingFix(survey, file)));
    }),
  },
  {
    id: 'parent-letter-case',
    severity: 'error',
    find: eachDefinition((file, survey) => {
      const { parents } = survey;
      const parent = parents.includes(file.parent) ? undefined : parentSpelledOtherwise(parents, file.parent);
      if (parent === undefined) return undefined;
      const copy = commandFor('define', { uuid: file.uuid, parent }, '--jsonfile', file.path);
      const cause = `the parent is called ${parent}, and no other spelling or letter case counts`;
      return fatal(survey, file, finding(file, cause, `${copy} && ${commandFor('undefine', file)}`));
    }),
  },
  {
    id: 'too-many-auto-devices',
    severity: 'error',
    find: (survey) =>
      overbooked(survey).map(({ files, room }) => {
        const { parent, definition } = files[0];
        return {
          subject: parent,
          cause: `it has ${counted(room, 'instance')} of ${definition.type} available for ${counted(files.length, 'auto device')} yet to start`,
          ...surplusFix(survey, files.slice(room), parent),
          blocks: files.slice(room).map(topic.autostart),
        };
      }),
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
          about: [topic.device(uuid)],
          blocks: others.map(topic.autostart),
        };
      });
    },
  },
  {
    id: 'absent-parent',
    severity: 'warning',
    find: eachDefinition((file, survey) => {
      const { parents } = survey;
      if (parents.includes(file.parent) || parentSpelledOtherwise(parents, file.parent)) return undefined;
      const gpu = survey.gpuAt(file.parent);
      // The checks of stored GPUs speak for these.
      const isItsOwn = gpu?.file && gpu.vgpus.some(({ id, start }) => id === file.uuid && start === 'auto');
      if (isItsOwn || gpu?.isStopped) return undefined;
      const needs = gpu ? [...needsOfGpu(survey, gpu), topic.restore(gpu.address)] : [];
      return fatal(survey, file, { ...finding(file, '', ''), ...whyAbsent(survey, file), needs });
    }),
  },
  {
    id: 'auto-not-running',
    severity: 'warning',
    find(survey) {
      const surplus = new Set(overbooked(survey).flatMap(({ files, room }) => files.slice(room)));
      return startable(survey).flatMap((file) => {
        const current = survey.running.get(file.uuid);
        if (current?.parent === file.parent) return [];
        const subject = describeDevice(file);
        const cause = `it is set to auto, but ${current ? `its UUID is running on ${current.parent}` : 'is not running'}`;
        const rivals = survey
          .definitionsOf(file.uuid)
          .filter(({ parent, definition }) => definition.start === 'auto' && survey.parents.includes(parent));
        const keeper = rivals.find(({ parent }) => parent === current?.parent) ?? rivals[0];
        // To start it would fail, or take the UUID from the definition that keeps it.
        if (surplus.has(file) || keeper !== file) return { subject, cause, fix: '', needs: [topic.autostart(file)] };
        const start = commandFor('start', file);
        if (current) return { subject, cause, fix: `mdevctl stop -u ${file.uuid} && ${start}` };
        const gpu = survey.gpuAt(file.parent);
        const state = { ...stateOf(survey, file.uuid), file, gpu, parent: file.parent, isAuto: true };
        return { subject, cause, ...startOf(survey, state), ...(!gpu?.file && { fix: start }) };
      });
    },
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
      definitions.flatMap((file) =>
        file.complaints.map((cause) => ({
          ...finding(file, cause, cureForComplaint(file, cause)),
          subject: file.path,
        })),
      ),
  },
  {
    id: 'read-differently',
    severity: 'warning',
    find: eachDefinition((file) => {
      const quirks = quirksOf(file);
      if (quirks.length === 0) return undefined;
      const cause = `upstream's mdevctl and IBM's ap-check misread this file or pass it over: ${quirks.map(({ reason }) => reason).join(', and ')}`;
      return { ...finding(file, cause, plainRewrite(file, quirks)), subject: file.path };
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
        fix: hidingFix(path),
      })),
  },
];
