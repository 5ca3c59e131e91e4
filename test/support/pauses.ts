/** Import this first. Each pause of the program then ends at once, and its clock jumps by as much. */
import { vi } from 'vitest';

vi.mock('../../src/system/waiting', async (importOriginal) => {
  const uptime = process.uptime.bind(process);
  let skippedMs = 0;
  process.uptime = () => uptime() + skippedMs / 1000;
  const sleep = (ms) => {
    skippedMs += Math.max(ms, 0);
    return new Promise((wake) => setImmediate(wake));
  };
  return { ...(await importOriginal()), sleep };
});
