import { stopAll, stopOne } from '../operations/stop';
import { declareCommand } from '../options/command';
import { either, excludes, needs, parentValue, uuidValue } from '../options/shared';

export const stop = declareCommand({
  name: 'stop',
  summary: 'Stop a running device, or all',
  synopsis: '(-u UUID | --all [-p PARENT] [--unused]) [--undefine] [-f]',
  details: 'If a VM holds a device, this waits 10 s and then fails, naming the VM. --all carries on past a failure.',
  options: {
    uuid: { short: 'u', value: uuidValue('running-uuids', 'gpu release'), help: 'The device' },
    all: { help: 'Every running device' },
    parent: { short: 'p', value: parentValue, help: 'With --all, only those of this parent or GPU' },
    unused: { help: 'With --all, pass over those that VMs hold' },
    undefine: { help: 'Then remove the definition too' },
    force: { short: 'f', help: 'Go ahead even if a callout script refuses, and wait for a VM without a limit' },
  },
  rules: [either('uuid', 'all'), excludes('uuid', 'all'), needs('parent', 'all'), needs('unused', 'all')],
  examples: [
    ['-u $UUID --undefine', 'Stop a device, and forget it'],
    ['--all --unused -p 0000:3b:00.0', 'Stop what no VM is using on one GPU'],
  ],
  run(host, given) {
    const { uuid } = given;
    if (uuid === undefined) return stopAll(host, given.parent, given.unused, given);
    return stopOne(host, uuid, given);
  },
});
