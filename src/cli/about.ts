/** What mdevctl says when its first words are no command of the table. */
import { UsageError } from '../common/errors';
import { didYouMean, nearest } from '../common/suggest';
import { quote } from '../common/text';
import { COMMANDS, commandsInGroup, commandWords, META_COMMANDS } from './commands';
import { commandHelp, listHelp, versionLine } from './help';
import { findInvocation } from './invocation';

const HELP_FLAGS = ['-h', '--help'];

function overviewHelp(group?: string): Promise<string> {
  return listHelp([...COMMANDS.map(({ name, summary }) => [name, summary] as const), ...META_COMMANDS], group);
}

function unexpected(word: string): UsageError {
  return new UsageError(`unexpected argument ${quote(word)}`);
}

function helpOn(words: readonly string[]): Promise<string> {
  const [topic, next] = words;
  if (topic === undefined || [...HELP_FLAGS, 'help', 'version'].includes(topic)) return overviewHelp();
  const invocation = findInvocation(COMMANDS, 'mdevctl', words);
  if (invocation?.words[0] !== undefined) throw unexpected(invocation.words[0]);
  if (invocation) return commandHelp(invocation);
  if (commandsInGroup(topic).length === 0) throw unknownCommand(topic);
  if (next !== undefined) throw unknownCommand(next, topic);
  return overviewHelp(topic);
}

function unknownCommand(word: string, group?: string): UsageError {
  const bare = word.replace(/^-+/, '');
  const flag = word === bare ? undefined : nearest(bare, ['help', 'version']);
  const command = nearest(bare, commandWords(group));
  const inGroup = COMMANDS.find(({ name }) => name.endsWith(` ${word}`))?.name;
  const suggestion = flag ? `--${flag}` : (inGroup ?? (command && [group, command].filter(Boolean).join(' ')));
  return new UsageError(`unknown ${word === bare ? 'command' : 'option'} ${quote(word)}${didYouMean(suggestion)}`);
}

export async function answerAboutProgram(words: readonly string[]): Promise<string> {
  const group = commandsInGroup(words[0]).length > 0 ? words[0] : undefined;
  const [first, ...rest] = words.slice(group === undefined ? 0 : 1);
  if (first === undefined) throw new UsageError(`a command is required\n\n${(await overviewHelp(group)).trimEnd()}`);
  if (HELP_FLAGS.includes(first)) return overviewHelp(group);
  if (first === 'help') return helpOn(group === undefined ? rest : [group, ...rest]);
  if (group !== undefined || !['-V', '--version', 'version'].includes(first)) throw unknownCommand(first, group);
  if (first !== 'version' || rest[0] === undefined) return versionLine('mdevctl');
  if (HELP_FLAGS.includes(rest[0])) return overviewHelp();
  throw unexpected(rest[0]);
}
