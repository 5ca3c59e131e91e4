/** Help, laid out by yargs from the commands' declarations. Only this loads all of yargs. */
import type { Argv } from 'yargs';
import { version } from '../../package.json';
import type { Invocation, Program } from './invocation';
import { HELP_OPTION, VERSION_OPTION } from './parse';
import { type NamedOption, namedOptions } from './words';

declare module 'yargs' {
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- must match the declaration that it extends
  interface Argv<T> {
    /** Missing from @types/yargs. */
    usageConfiguration(configuration: { 'hide-types': boolean }): this;
  }
}

const COLUMNS = 80;

async function page(usage: string, options: readonly NamedOption[]): Promise<Argv> {
  const { default: yargs } = await import('yargs');
  const layout = yargs([]).detectLocale(false).scriptName('').help(false).version(false).wrap(COLUMNS);
  layout.usageConfiguration({ 'hide-types': true }).usage(usage);
  for (const [name, { short, value, help }] of options) {
    layout.option(value ? `${name} ${value.placeholder}` : name, { alias: short, describe: help });
  }
  return layout;
}

export function versionLine(program: Program): string {
  return `${program} ${version}\n`;
}

/** All the commands that `summaries` has by name, or those of one group. */
export async function listHelp(summaries: readonly (readonly [string, string])[], group?: string): Promise<string> {
  const prefix = group === undefined ? '' : `${group} `;
  const usage = `Usage: mdevctl ${prefix}COMMAND [OPTIONS]\n\nManage Linux mediated devices and virtual GPUs.`;
  const layout = await page(usage, group === undefined ? [HELP_OPTION, VERSION_OPTION] : [HELP_OPTION]);
  for (const [name, summary] of summaries) {
    if (name.startsWith(prefix)) layout.command(name, summary);
  }
  layout.epilogue(`\`mdevctl help ${prefix}COMMAND\` gives options and examples. \`man mdevctl\` has the rest.`);
  return `${await layout.getHelp()}\n`;
}

/** yargs would go on at column 0, and break inside brackets. `margin` is what the caller will put before each line. */
export function usageLines({ command, prefix }: Invocation, margin = 0): string {
  const lead = `Usage: ${prefix}`;
  const rows = [lead];
  for (const group of command.synopsis.match(/\([^)]*\)|\[[^\]]*\]|-\w [A-Z]+|\S+/g) ?? []) {
    if (margin + `${rows.at(-1)} ${group}`.length > COLUMNS) rows.push(' '.repeat(lead.length));
    rows.push(`${rows.pop()} ${group}`);
  }
  return rows.join('\n');
}

export async function commandHelp(invocation: Invocation): Promise<string> {
  const { command, prefix, extras } = invocation;
  const operands = Object.values(command.options)
    .filter((spec) => spec.operand)
    .map(({ value, help }) => `${value?.placeholder}: ${help}.`);
  const about = [`${command.summary}.`, command.details].filter(Boolean).join(' ');
  const usage = [about, ...operands].join('\n\n');
  const layout = await page(usage, [...namedOptions(command.options), ...extras]);
  // yargs would wrap an example inside a narrow column, where it could not be copied.
  const examples = command.examples.map(([words, what]) => `  # ${what}\n  ${`${prefix} ${words}`.trimEnd()}\n`);
  return `${usageLines(invocation)}\n\n${await layout.getHelp()}\n\nExamples:\n${examples.join('')}`;
}
