import { apply } from './apply/apply';
import type { Command } from './command';
import { define } from './define';
import { doctor } from './doctor/doctor';
import { list } from './list';
import { modify } from './modify';
import { sandbox } from './sandbox';
import { start } from './start';
import { startParentMdevs } from './start-parent-mdevs';
import { stop } from './stop';
import { types } from './types';
import { undefine } from './undefine';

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
