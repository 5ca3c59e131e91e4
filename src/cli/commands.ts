import { apply } from '../commands/apply';
import { define } from '../commands/define';
import { doctor } from '../commands/doctor';
import { list } from '../commands/list';
import { modify } from '../commands/modify';
import { sandbox } from '../commands/sandbox';
import { start } from '../commands/start';
import { startParentMdevs } from '../commands/start-parent-mdevs';
import { stop } from '../commands/stop';
import { types } from '../commands/types';
import { undefine } from '../commands/undefine';
import type { Command } from '../options/command';

/** In the order in which help shows them. */
export const COMMANDS: readonly Command[] = [
  types,
  list,
  define,
  modify,
  undefine,
  start,
  stop,
  apply,
  doctor,
  startParentMdevs,
  sandbox,
];
