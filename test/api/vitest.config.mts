// `npm run test:api`
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/api/*.api.mts'],
    globalSetup: 'test/install-packages.mts',
    testTimeout: 120_000,
    server: { deps: { external: [/\.mjs$/] } },
  },
});
