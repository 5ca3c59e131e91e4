// The cost of a report of a large host, and of its replica.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { inRoot, inSandbox, launcher, median, peakMegabytes, printTable, rounds } from './tools.mjs';

const DOMAINS = 1000;

/** As libvirt writes them, of 5 kB each. Each asks for a vGPU, and has one of `ids` as its default. */
function defineDomains(root, ids) {
  const template = readFileSync('test/fixtures/vms/libvirt-11.xml', 'utf8');
  const metadata = `<metadata>
    <mdevctl:vgpus xmlns:mdevctl="urn:mdevctl-ts:vgpus:1">
      <mdevctl:vgpu alias="ua-vgpu0" type="NVIDIA L40S-1Q"/>
    </mdevctl:vgpus>
  </metadata>\n  <memory`;
  mkdirSync(`${root}/etc/libvirt/qemu`, { recursive: true });
  for (let number = 0; number < DOMAINS; number++) {
    const [, bus, slot, func] = ids[number % ids.length].split(/[:.]/);
    const xml = template
      .replace(/<name>.*</, `<name>desk-${number}<`)
      .replace(/(<uuid>.{24}).{12}/, (_, start) => start + String(number).padStart(12, '0'))
      .replace('<memory', metadata)
      .replace(/ {4}<hostdev [^>]*'mdev'[^]*?<\/hostdev>\n/, '')
      .replace(
        /bus='0x41'.*\n.*\n/,
        `bus='0x${bus}' slot='0x${slot}' function='0x${func}'/>\n      </source>\n      <alias name='ua-vgpu0'/>\n`,
      );
    writeFileSync(`${root}/etc/libvirt/qemu/desk-${number}.xml`, xml);
  }
}

/** The time that passed and the processor's, in milliseconds. The second says more on a machine that is busy. */
function times(root, command) {
  const stopwatch = 'TIMEFORMAT="%3R %3U %3S"; { time "$@" >/dev/null 2>&1; } 2>&1';
  const [elapsed, user, system] = inRoot(root, ['bash', '--norc', '-c', stopwatch, 'bash', ...command]).split(' ');
  return [elapsed * 1000, user * 1000 + system * 1000];
}

export async function timeReport() {
  await inSandbox('L40S=8', (root, mdevctl) => {
    mdevctl('gpu', 'set', '--all', '1Q=32');
    defineDomains(
      root,
      JSON.parse(mdevctl('status', '--dumpjson')).map(({ id }) => id),
    );
    const report = mdevctl('report');
    writeFileSync(`${root}/report.json`, report);
    mdevctl('sandbox', 'replica', '--from', 'report.json');
    const commands = [
      ['Bare Node', [process.execPath, '-e', '']],
      ['`report`', [launcher, 'report']],
      ['`report --keep-names`', [launcher, 'report', '--keep-names']],
      ['`status`', [launcher, 'status']],
      ['`status` on the replica', ['env', 'MDEVCTL_ENV_ROOT=replica', launcher, 'status']],
    ];
    const passes = Array.from({ length: rounds }, () => commands.map(([, command]) => times(root, command)));
    const figure = (row, column) => median(passes.map((pass) => pass[row][column]));
    const withRatio = (row, column) => [
      figure(row, column).toFixed(0),
      (figure(row, column) / figure(0, column)).toFixed(1),
    ];
    printTable(
      [
        `8 × 32 vGPUs and ${DOMAINS} domains, median of ${rounds}`,
        'ms',
        '× Node',
        'CPU ms',
        '× Node',
        'Peak memory, MB',
      ],
      commands.map(([name, command], row) => [
        name,
        ...withRatio(row, 0),
        ...withRatio(row, 1),
        peakMegabytes(root, command).toFixed(0),
      ]),
    );
    const calls = JSON.parse(report).tool_calls.length;
    console.log(
      `The report has ${(Buffer.byteLength(report) / 1e6).toFixed(2)} MB, and took ${calls} calls of \`nvidia-smi\`.\n`,
    );
  });
}
