import type * as Jsonc from 'jsonc-parser';

/** A parser that knows positions and tokens. Only a faulty or an unusual file needs it, so it is loaded on demand. */
export function jsonSyntax(): Pick<typeof Jsonc, 'parseTree' | 'printParseErrorCode' | 'visit'> {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- import() would make all parsing asynchronous
  return require('jsonc-parser') as typeof Jsonc;
}
