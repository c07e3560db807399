import { readdirSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

/** The whole suite runs once for each way that bytes can travel. */
const paths = {
  fallback: { FLEETWS_ENGINE: 'fallback', FLEETWS_IO: 'stream' },
  stream: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'stream' },
  epoll: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'epoll' },
  uring: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'uring' },
  threads: { FLEETWS_ENGINE: 'native', FLEETWS_IO: 'uring', FLEETWS_FORCE_THREADS: '2' },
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

export const pathProjects = [
  ...Object.entries(paths).flatMap(([name, env]) => [
    // These files share processes, since starting one each would take as long as their tests.
    project(name, env, 'test/**/*.test.mts', [ONCE, 'test/frameworks/**'], false),
    // These decide what `ws` resolves to in their process.
    project(`${name}-frameworks`, env, 'test/frameworks/*.test.mts', [ONCE], true),
  ]),
  // Tests that pick their own engines, or use none.
  project('once', {}, `test/${ONCE}`, [], true),
];

/** The protocol and transport suites again, over TLS. test/support/tls.mts makes the switch. */
export const tlsProjects = ['epoll', 'uring', 'threads'].map((name) => {
  // Between them, the two paths with threads have both ways of making system calls.
  const io = name === 'threads' ? { FLEETWS_IO: 'epoll' } : {};
  const env = { ...paths[name], ...io, TEST_OVER_TLS: 'true' };
  const suites = ['protocol', 'transport'].map((folder) => `test/${folder}/*.test.mts`);
  return project(`${name}-tls`, env, suites, [ONCE, ...NOT_OVER_TLS], false);
});

const testFiles = (folder) =>
  readdirSync(new URL(`test/${folder}`, import.meta.url)).map((file) => `test/${folder}/${file}`);
const FILES = readdirSync(new URL('test', import.meta.url))
  .filter((name) => !name.includes('.'))
  .flatMap(testFiles)
  .filter((file) => file.endsWith('.test.mts'));

/**
 * Whether `npm test` runs a file in a project. `npm run test:slow` runs the rest: the files named
 * `*.slow.*`, the suites over TLS, the `stream` and `epoll` paths, and on two more, what is far from the transport.
 */
function isQuick(name, file) {
  if (file.includes('.slow.') || /^(stream|epoll)|-tls$/.test(name)) return false;
  return !/^(fallback|threads)/.test(name) || /^test\/(protocol|transport)\//.test(file);
}

/** Without one of the two modes, as in `npx vitest run`, everything runs. */
function projectsFor(mode) {
  return [...pathProjects, ...tlsProjects].map(({ test }) => {
    const other = FILES.filter((file) => mode === (isQuick(test.name, file) ? 'slow' : 'quick'));
    return { test: { ...test, exclude: [...test.exclude, ...other] } };
  });
}

export default defineConfig(({ mode }) => ({
  test: {
    maxWorkers: WORKERS,
    reporters: ['minimal'],
    globalSetup: 'test/install-packages.mts',
    projects: projectsFor(mode),
  },
}));
