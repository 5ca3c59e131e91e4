import { groupBy } from '../common/group';
import { lines } from '../common/text';
import { absentParent } from '../sysfs/explain';
import type { MdevType } from '../sysfs/sysfs';
import { declareCommand } from './command';
import { jsonByParent } from './listing';
import { dumpjson, parentValue } from './options';

function typeLines({ id, availableInstances, deviceApi, name, description }: MdevType): string[] {
  return [
    `  ${id}`,
    `    Available instances: ${availableInstances}`,
    `    Device API: ${deviceApi}`,
    ...(name === undefined ? [] : [`    Name: ${name}`]),
    ...(description === undefined ? [] : [`    Description: ${description}`]),
  ];
}

function typeToJson({ id, availableInstances, deviceApi, name, description }: MdevType): object {
  return { [id]: { available_instances: availableInstances, device_api: deviceApi, name, description } };
}

export const types = declareCommand({
  name: 'types',
  summary: 'List the parents and the types that they offer',
  synopsis: '[-p PARENT] [--dumpjson]',
  options: {
    parent: { short: 'p', value: parentValue, help: 'Only this parent' },
    dumpjson,
  },
  examples: [['-p 0000:3b:00.0', 'See what one GPU offers, and how many instances are left']],
  run({ sysfs, output, log }, options) {
    const parents = sysfs.parents().filter((parent) => options.parent === undefined || parent === options.parent);
    if (parents.length === 0 && options.parent) log.warn(absentParent(sysfs, options.parent).message);
    else if (parents.length === 0) log.notice('This host has no parents. `mdevctl doctor` looks for why.');

    const offers = parents.flatMap((parent) => sysfs.types(parent).map((type) => ({ parent, ...type })));
    if (options.dumpjson) return output.print([...jsonByParent(offers, typeToJson)].join(''));
    for (const [parent, types] of groupBy(offers, (offer) => offer.parent)) {
      output.print(lines([parent, ...types.flatMap(typeLines)]));
    }
  },
});
