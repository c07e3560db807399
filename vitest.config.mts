import { defineConfig } from 'vitest/config';

/** The whole suite runs once for each way that bytes can travel. */
const paths = {
  fallback: { FLEETWS_ENGINE: 'fallback', FLEETWS_IO: 'stream' },
  stream: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'stream' },
  epoll: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'epoll' },
  uring: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'uring' },
};

export const shared = {
  pool: 'forks',
  execArgv: ['--expose-gc'],
  testTimeout: 30_000,
  hookTimeout: 60_000,
  // Tests load the compiled package as Node does, without Vite's transforms.
  server: { deps: { external: [/\/dist\//] } },
};

const ONCE = '**/*.once.test.mts';

/** These take long for what they cover. `npm test` leaves them to `npm run test:slow`. */
const SLOW = '**/*.slow.*';

/** These are about bare TCP, or have both ends in other processes. test/tls has their like. */
const NOT_OVER_TLS = ['test/transport/{descriptors,loaded-twice,process-lifetime,workers}.*'];

export const WORKERS = 2;

function project(name, env, include, exclude, isolate) {
  return {
    test: {
      ...shared,
      name,
      env,
      include: [include].flat(),
      exclude: ['**/node_modules/**', ...exclude],
      isolate,
    },
  };
}

export function projectsWithout(left) {
  return [
    ...Object.entries(paths).flatMap(([name, env]) => [
      // These files share processes, since starting one each would take as long as their tests.
      project(name, env, 'test/**/*.test.mts', [ONCE, 'test/frameworks/**', ...left], false),
      // These decide what `ws` resolves to in their process.
      project(`${name}-frameworks`, env, 'test/frameworks/*.test.mts', [ONCE, ...left], true),
    ]),
    // Tests that pick their own engines, or use none.
    project('once', {}, `test/${ONCE}`, left, true),
  ];
}

/** The protocol and transport suites again, over TLS. test/support/tls.mts makes the switch. */
export const tlsProjects = ['epoll', 'uring'].map((name) => {
  const env = { ...paths[name], TEST_OVER_TLS: 'true' };
  const suites = ['protocol', 'transport'].map((folder) => `test/${folder}/*.test.mts`);
  return project(`${name}-tls`, env, suites, [ONCE, ...NOT_OVER_TLS], false);
});

export default defineConfig(({ mode }) => ({
  test: {
    maxWorkers: WORKERS,
    reporters: ['minimal'],
    globalSetup: 'test/install-packages.mts',
    projects: mode === 'quick' ? projectsWithout([SLOW]) : [...projectsWithout([]), ...tlsProjects],
  },
}));
