import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { A, A10, B, INTEL, NVIDIA, PROJECT, TestHost } from '../support/host';

const SCRIPTS = `${PROJECT}/completions/mdevctl`;

/** Each gives whole words, as they would stand on the line. */
const SHELLS = {
  async bash(host, line) {
    const [, kept, current] = /(\S*?)([^\s:=]*)$/.exec(line);
    const text = `source "$1"; COMP_LINE=$2 COMP_POINT=\${#2}; _mdevctl "\${2%% *}" "$3"; printf '%s\\n' "\${COMPREPLY[@]}"`;
    const { stdout } = await host.spawn('bash', ['--norc', '-c', text, 'bash', `${SCRIPTS}.bash`, line, current]);
    return stdout.replace(/^(?=.)/gm, kept);
  },
  async zsh(host, line) {
    const text = `words=("\${(@s: :)2}"); CURRENT=$#words PREFIX=$words[-1]
      compadd() { print -l -- \${(P)@[-1]} }; () { source $1 } $1`;
    return (await host.spawn('zsh', ['-f', '-c', text, 'zsh', `${SCRIPTS}.zsh`, line])).stdout;
  },
  async fish(host, line) {
    const args = ['--no-config', '-c', 'source $argv[1]; complete -C $argv[2]', `${SCRIPTS}.fish`, line];
    return (await host.spawn('fish', args, { env: { HOME: host.root } })).stdout;
  },
};

for (const [shell, complete] of Object.entries(SHELLS)) {
  describe.skipIf(spawnSync(shell, ['--version']).error)(shell, () => {
    test("offers commands, options and the host's own names", async () => {
      const host = new TestHost();
      host.store(A);
      host.domain('desk-7');
      await host.ok(`start -u ${B} -p ${NVIDIA} -t nvidia-222`);
      for (const [line, expected] of [
        ['mdevctl sta', ['start', 'start-parent-mdevs', 'start-parents', 'status']],
        ['mdevctl gpu s', ['selftest', 'set', 'start', 'stop']],
        ['mdevctl gpu set -p 0000:8', [A10]],
        [`mdevctl gpu set -p ${NVIDIA} T4-1`, ['T4-16Q=', 'T4-1B=']],
        ['mdevctl gpu release ', [B]],
        ['mdevctl vm set --params a=1 ', ['desk-7']],
        ['mdevctl vm set desk-7 T4-16', ['T4-16Q']],
        ['mdevctl stop --f', ['--force']],
        ['mdevctl stop -u ', [B]],
        ['mdevctl undefine --uuid=', [`--uuid=${A}`]],
        ['lsmdev -du ', [A, B]],
        ['mdevctl types -p 0000:3', [NVIDIA]],
        ['mdevctl start-parent-mdevs ', [INTEL, NVIDIA, 'matrix']],
        [`mdevctl define -p ${INTEL} -t `, ['i915-GVTg_V5_4', 'i915-GVTg_V5_8']],
      ]) {
        expect((await complete(host, line)).split('\n').filter(Boolean).sort(), line).toEqual(expected);
      }
    });
  });
}

test('file names are left to the shell', async () => {
  expect(await new TestHost().ok(['__complete', 'define', '--jsonfile', 'x'])).toBe('/files\n');
});
