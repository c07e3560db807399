// `npm run test:cross`. It downloads a compiler, so `npm test` leaves it out.
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/cross/*.cross.mts'],
    globalSetup: 'test/install-packages.mts',
    maxConcurrency: 2,
    testTimeout: 300_000,
  },
});
