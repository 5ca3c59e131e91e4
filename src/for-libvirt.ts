/** The seven commands that libvirt calls. */
import { define } from './commands/define';
import { list } from './commands/list';
import { modify } from './commands/modify';
import { start } from './commands/start';
import { stop } from './commands/stop';
import { types } from './commands/types';
import { undefine } from './commands/undefine';
import { programWith } from './launch/part';

export const main = programWith([types, list, define, modify, undefine, start, stop]);
