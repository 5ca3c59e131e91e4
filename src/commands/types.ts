import { lines } from '../common/text';
import { declareCommand } from '../options/command';
import { dumpjson, parentValue } from '../options/shared';
import { jsonByParent } from '../output/listing';
import { absentParent } from '../sysfs/explain';
import type { MdevType } from '../sysfs/sysfs';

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
    const forGpu = (gpu: string): string => `\`mdevctl gpu types -p ${gpu}\` lists its types.`;
    if (parents.length === 0 && options.parent) log.warn(absentParent(sysfs, options.parent, forGpu).message);
    else if (parents.length === 0) log.notice('This host has no parents. `mdevctl doctor` looks for why.');

    const offers = parents.map((parent) => [parent, sysfs.types(parent)] as const);
    if (options.dumpjson) output.print([...jsonByParent(offers, typeToJson)].join(''));
    else output.print(lines(offers.flatMap(([parent, types]) => [parent, ...types.flatMap(typeLines)])));
  },
});
