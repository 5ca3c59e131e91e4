import { cpSync } from 'node:fs';
import { expect, test } from 'vitest';
import { A, AP, definition, NVIDIA, PROJECT, TestHost } from '../support/host';

function hostWith(kind) {
  const host = new TestHost();
  cpSync(`${PROJECT}/examples/${kind}`, host.path(`usr/lib/mdevctl/scripts.d/${kind}`), { recursive: true });
  return host;
}

test("the example callout reports a vGPU's parameters, and vetoes a start during maintenance", async () => {
  const host = hostWith('callouts');
  const input = definition('nvidia-231', 'manual', [{ 'nvidia/vgpu_params': 'frame_rate_limiter=0' }]);
  await host.ok(`start -u ${A} -p ${NVIDIA} --jsonfile -`, { input });
  expect(JSON.parse(await host.ok(`list -u ${A} --dumpjson`))).toEqual(input);
  host.write('run/vgpu-maintenance', '');
  expect(await host.refused(`start -p ${NVIDIA} -t nvidia-222`)).toContain(
    'vgpu-params: the GPUs are under maintenance',
  );
  await host.ok(`start -p matrix -t ${AP}`);
});

test('the example notifier logs each change', async () => {
  const host = hostWith('notifiers');
  await host.ok(`start -u ${A} -p matrix -t ${AP}`);
  await host.run(`start -u ${A} -p matrix -t ${AP}`);
  expect(host.read('var/log/mdevctl.log').replace(/^\S+Z /gm, '')).toBe(
    `start success ${A} matrix ${AP}\nstart failure ${A} matrix ${AP}\n`,
  );
});
