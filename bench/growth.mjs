// How cost grows with the number of GPUs, of MIG instances, and of bytes in a host's file.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { environment, inSandbox, launcher, median, milliseconds, peakMegabytes, printTable } from './tools.mjs';
import { uuid } from './workloads.mjs';

const PASSES = 3;

/** In an order in which each finds the host as it needs it. */
const commandsFor = (type, count) => [
  `gpu set --all ${type}=${count}`,
  `gpu take -t ${type}`,
  'status',
  'gpu list',
  'gpu types',
  'doctor',
  'export',
  'gpu clear --all',
];

export async function timeScaling() {
  const rows = [];
  for (const [model, commands] of [
    ['A10', commandsFor('4Q', 5)],
    ['L40S', commandsFor('1Q', 31)],
  ]) {
    const timesFor = async (gpus) => {
      const passes = [];
      while (passes.length < PASSES) {
        passes.push(
          await inSandbox(`${model}=${gpus}`, (root) =>
            commands.map((words) => milliseconds(root, [launcher, ...words.split(' ')])),
          ),
        );
      }
      return commands.map((_, at) => median(passes.map((pass) => pass[at])));
    };
    const [few, many] = [await timesFor(8), await timesFor(80)];
    rows.push(
      ...commands.map((words, at) => [
        `${model}: \`${words}\``,
        few[at].toFixed(0),
        many[at].toFixed(0),
        `${(many[at] / few[at]).toFixed(1)}×`,
      ]),
    );
  }
  printTable([`Time, ms, median of ${PASSES}`, '8 GPUs', '80 GPUs', 'Growth'], rows);
}

export async function countCalls() {
  const rows = [];
  for (const [gpus, counts] of [
    ['L40S=8', '4Q=8'],
    ['L40S=1', '--mixed 24Q=1 4Q=2'],
    ['A100=1', '7-40C=1'],
    ['A100=1', '1-5C=7'],
    ['A30=1', '1-6C=4'],
    ['RTX-PRO-6000=1', '1-3Q=32'],
    ['A100=8', '1-5C=7'],
  ]) {
    const callsOn = (branch) =>
      inSandbox(gpus, (root) => {
        writeFileSync(`${root}/faults/smi`, `${branch}\n`);
        const run = () => {
          const env = { ...environment(root), MDEVCTL_LOG: 'debug' };
          const { status, stderr } = spawnSync(launcher, ['gpu', 'set', '--all', ...counts.split(' ')], {
            env,
            encoding: 'utf8',
            maxBuffer: Infinity,
          });
          return status === 0 ? stderr.match(/simulating nvidia-smi/g).length : 'refused';
        };
        return [run(), run()];
      });
    rows.push([
      `\`${counts}\` on ${gpus.split('=').reverse().join(' × ')}`,
      ...(await callsOn(580)),
      ...(await callsOn(535)),
    ]);
  }
  printTable(
    ['Calls of `nvidia-smi` by `gpu set`', '580, from empty', '580, again', '535, from empty', '535, again'],
    rows,
  );
}

/** A large real file has a thousand crypto devices with sixteen queues each. */
function definitions(count) {
  const attrs = Array.from({ length: 16 }, (_, number) => ({ assign_domain: String(number) }));
  const matrix = Array.from({ length: count }, (_, number) => ({
    [uuid(number)]: { mdev_type: 'vfio_ap-passthrough', start: 'manual', attrs },
  }));
  return JSON.stringify({ gpus: [{ match: 'L40S', counts: { '1Q': 'max' } }], definitions: [{ matrix }] }, null, 2);
}

export async function timeLargeFiles() {
  const comments = (megabytes) => `${'// a remark on this host\n'.repeat(megabytes * 40_000)}{}`;
  const files = [
    ['1,000 definitions, and an entry for 8 GPUs', definitions(1000)],
    ['10,000 definitions, and the same entry', definitions(10_000)],
    ['Comments', comments(6)],
    ['Comments', comments(60)],
    ['One string', `{"$schema": "//${'\\\\'.repeat(20_000_000)}"}`],
    ['Past the limit, and refused', comments(70)],
  ];
  const rows = await inSandbox('L40S=8', (root) =>
    files.map(([name, text]) => {
      writeFileSync(`${root}/host.json`, text);
      const command = [
        'sh',
        '-c',
        `"$0" apply host.json --dry-run${name.includes('refused') ? '; [ $? = 1 ]' : ''}`,
        launcher,
      ];
      const times = Array.from({ length: PASSES }, () => milliseconds(root, command));
      return [name, (text.length / 1e6).toFixed(1), median(times).toFixed(0), peakMegabytes(root, command).toFixed(0)];
    }),
  );
  printTable(['`apply --dry-run`', 'File, MB', 'Time, ms', 'Peak memory, MB'], rows);
}
