// The part of the suite that scripts/test-sanitized.js runs. Only the processes that run tests, and
// their children, get the sanitizers' environment.
import { defineConfig } from 'vitest/config';
import { pathProjects, tlsProjects, WORKERS } from '../../vitest.config.mts';

const FOLDERS = 'test/{socket,protocol,server,tls,transport}';
const SANITIZER_ENV = JSON.parse(process.env.SANITIZER_ENV);
const PATHS = SANITIZER_ENV.TSAN_OPTIONS ? ['threads'] : ['epoll', 'uring', 'threads'];
const PROJECTS = PATHS.flatMap((name) => [name, `${name}-tls`]);

/** A sanitizer's own memory would be counted. */
const MEMORY_FIGURES = 'test/{socket,tls}/memory.slow.test.mts';

export default defineConfig({
  test: {
    maxWorkers: WORKERS,
    projects: [...pathProjects, ...tlsProjects]
      .filter(({ test }) => PROJECTS.includes(test.name))
      .map(({ test }) => ({
        test: {
          ...test,
          env: { ...test.env, ...SANITIZER_ENV },
          include: test.include.map((pattern) => pattern.replace('test/**', `${FOLDERS}/**`)),
          exclude: [...test.exclude, MEMORY_FIGURES],
          testTimeout: 3 * test.testTimeout,
          setupFiles: ['test/sanitized/setup.mts'],
        },
      })),
  },
});
