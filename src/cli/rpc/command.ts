import { type Command, declareCommand } from '../../options/command';

/** It is declared here and not in src/commands, because it runs the others. It is itself in their table. */
export function rpcCommand(commands: () => readonly Command[]): Command {
  return declareCommand({
    name: 'rpc',
    summary: 'Answer JSON-RPC 2.0 on standard input and output',
    synopsis: '',
    details:
      'Each command is a method, such as gpu.take, and each message is one line. The method rpc.discover describes them.',
    isNoMethod: true,
    options: {},
    examples: [
      [`<<< '{"jsonrpc": "2.0", "id": 1, "method": "list", "params": {"defined": true}}'`, 'Make one request'],
    ],
    run: async ({ interrupts }) => (await import('./serve')).serve(commands(), interrupts, process.env),
  });
}
