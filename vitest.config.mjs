import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // Tests spend their time in child processes, some of it asleep.
    maxWorkers: 4,
    // Only there to end a hang. No test measures speed.
    testTimeout: 120_000,
  },
});
