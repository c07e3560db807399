// What `npm run test:windows` runs. Windows has both engines, and only the stream transport.
import { defineConfig } from 'vitest/config';
import { pathProjects, WORKERS } from '../../vitest.config.mts';

const LEFT_OUT = [
  // These take too long under Wine, and many read /proc.
  '**/*.slow.*',
  // These start other programs: Redis, HAProxy, npm, tsc, Chromium, Python, openssl and so on.
  'test/{adapters,docs,examples,frameworks,ioredis}/**',
  'test/deploy/haproxy.*',
  'test/peers/{chromium,python}.*',
  'test/tls/{openssl-peer,renewal}.*',
];

const projects = pathProjects
  .filter(({ test }) => ['fallback', 'stream', 'once'].includes(test.name))
  .map(({ test }) => ({
    test: {
      ...test,
      exclude: [...test.exclude, ...LEFT_OUT],
      setupFiles: ['test/windows/skips.mts'],
    },
  }));

export default defineConfig({ test: { maxWorkers: WORKERS, reporters: ['minimal'], projects } });
