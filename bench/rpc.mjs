// Round trips through `mdevctl rpc`, as its client sees them.
import { spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { environment, inSandbox, launcher, median, milliseconds, printTable, rounds } from './tools.mjs';
import { store, uuid } from './workloads.mjs';

/** `work` gets a way to make a request, and the server's process id. */
async function withServer(root, work) {
  const server = spawn(launcher, ['rpc'], { env: environment(root), stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface(server.stdout)[Symbol.asyncIterator]();
  const call = async (method, params) => {
    server.stdin.write(`${JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })}\n`);
    const { result, error } = JSON.parse((await answers.next()).value);
    if (error) throw new Error(error.message);
    return result;
  };
  try {
    return await work(call, server.pid);
  } finally {
    server.stdin.end();
  }
}

const LIST = [['list', { defined: true }, 'list -d --dumpjson']];
const MODIFY = [['modify', { uuid: uuid(2), auto: true }, `modify -u ${uuid(2)} --auto`]];
const lending = (id) => [
  ['gpu.take', { type: 'L40S-1Q' }, 'gpu take -t L40S-1Q'],
  ['gpu.release', { id }, `gpu release ${id}`],
];
const withGpus =
  (...counts) =>
  (_, mdevctl) =>
    mdevctl('gpu', 'set', '--all', ...counts);

/** Each is a name, the cards, what prepares the host, the requests with their command lines, and whether upstream has them. */
const CASES = [
  ['16 definitions', undefined, (root) => store(root, 16), LIST, true],
  ['synced', undefined, (root) => store(root, 16), MODIFY, true],
  ['8 × 32 functions, all vacant', 'L40S=8', withGpus(), lending('0000:41:00.4'), false],
  ['8 × 32 functions, 248 vGPUs', 'L40S=8', withGpus('1Q=31'), lending('0000:41:04.3'), false],
];

const REQUESTS_PER_ROUND = 10;

export async function timeRequests(upstream) {
  const rows = [];
  for (const [name, gpus, prepare, requests, hasUpstream] of CASES) {
    const times = requests.map(() => ({ rpc: [], ours: [], upstream: [] }));
    await inSandbox(gpus, (root, mdevctl) => {
      prepare(root, mdevctl);
      return withServer(root, async (call) => {
        for (let round = 0; round < rounds; round++) {
          for (const [key, program] of [['ours', launcher], ...(hasUpstream ? [['upstream', upstream]] : [])]) {
            for (const [at, [, , words]] of requests.entries())
              times[at][key].push(milliseconds(root, [program, ...words.split(' ')]));
          }
          for (let count = 0; count < REQUESTS_PER_ROUND; count++) {
            for (const [at, [method, params]] of requests.entries()) {
              const began = performance.now();
              await call(method, params);
              times[at].rpc.push(performance.now() - began);
            }
          }
        }
      });
    });
    for (const [at, [method]] of requests.entries()) {
      const [rpc, ours, theirs] = Object.values(times[at]).map(median);
      const beside = (other) => (other === undefined ? '' : `${other.toFixed(1)} (${(rpc / other).toFixed(2)})`);
      rows.push([`\`${method}\`, ${name}`, rpc.toFixed(2), beside(ours), beside(theirs)]);
    }
  }
  printTable(["Time, ms, and rpc's share of it", '`rpc`', '`bin/mdevctl`', 'Upstream'], rows);
}

const SOAK_REQUESTS = 100_000;

export async function soak() {
  const rows = await inSandbox(undefined, (root, mdevctl) => {
    store(root, 16);
    mdevctl('gpu', 'set', '-p', '41:00.0');
    const reading = [LIST[0], ['types', {}], ['status', { parent: 'matrix' }], ['list', { uuid: uuid(1) }]];
    const mix = [
      ...Array(5).fill(reading).flat(),
      ['gpu.list', {}],
      ['export', {}],
      MODIFY[0],
      ...lending('0000:41:00.4'),
    ];
    return withServer(root, async (call, pid) => {
      const found = [];
      for (let count = 1; count <= SOAK_REQUESTS; count++) {
        await call(...mix[(count - 1) % mix.length]);
        if (count % (SOAK_REQUESTS / 4) !== 0 && count !== 5000) continue;
        const kilobytes = /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
        found.push([
          count.toLocaleString('en'),
          ((kilobytes * 1024) / 1e6).toFixed(0),
          readdirSync(`/proc/${pid}/fd`).length,
        ]);
      }
      return found;
    });
  });
  printTable(['Mixed requests so far', 'Resident, MB', 'Open files'], rows);
}
