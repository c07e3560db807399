import { existsSync } from 'node:fs';
import { BUN, inBench, UWS_ADDON } from './paths.mjs';

const fleetws = (label, env, settings) => ({
  label: `fleetws${label}`,
  library: 'fleetws',
  // Naming the engine makes a missing addon an error, not a silent run of the fallback.
  env: { FLEETWS_ENGINE: 'native', ...env },
  settings,
  requires: inBench('../dist/index.mjs'),
  whenMissing: 'it is not built (npm run compile)',
});

/** What the cost of the I/O threads is measured against. */
export const NO_THREADS = 'no-threads';

/** `library` names the server in programs/, and `runtime` runs it if Node does not. */
export const SUBJECTS = {
  native: fleetws(''),
  [NO_THREADS]: fleetws(', no threads', {}, { ioThreads: 0 }),
  epoll: fleetws(' on epoll', { FLEETWS_IO: 'epoll' }),
  uring: fleetws(' on io_uring', { FLEETWS_IO: 'uring' }),
  stream: fleetws(' on streams', { FLEETWS_IO: 'stream' }),
  attached: fleetws(' on node:http', {}, { attached: true }),
  'attached-fallback': fleetws(
    ' fallback on node:http',
    { FLEETWS_ENGINE: 'fallback' },
    { attached: true },
  ),
  room: fleetws(' to a room', {}, { byRoom: true }),
  latest: fleetws(' with latest', {}, { latest: 'snapshot' }),
  fallback: fleetws(' fallback', { FLEETWS_ENGINE: 'fallback' }),
  ws: { label: 'ws', library: 'ws' },
  'rpc-websockets': { label: 'rpc-websockets', library: 'rpc-websockets', onlyApp: 'rpc' },
  uws: {
    label: 'uWebSockets.js',
    library: 'uws',
    requires: UWS_ADDON,
    whenMissing: 'its package has no binary for this platform and Node version (Node 20 has one)',
  },
  bun: {
    label: 'Bun',
    library: 'bun',
    runtime: BUN,
    requires: BUN,
    whenMissing: 'it is installed only on Linux x64',
  },
};

export const DEFAULT_SUBJECTS = ['native', 'epoll', NO_THREADS, 'ws', 'uws', 'bun'];

/** The peers that own their sockets: the better of them is the one to beat. */
export const FAST_PEERS = ['uws', 'bun'];

export function isAvailable(name) {
  const { requires } = SUBJECTS[name];
  return requires === undefined || existsSync(requires);
}

/** The name of a second process of the first fleetws subject, which shows the method's error. */
export const TWIN = 'twin';

/** Those that take turns on a workload. A copy of a subject names its `original`. */
export function subjectsFor({ app, extraSubjects = [], libraries }, { chosen, commits, hasTwin }) {
  const subjects = (chosen ?? [...DEFAULT_SUBJECTS, ...extraSubjects])
    .map((name) => ({ name, ...SUBJECTS[name] }))
    .filter(
      ({ name, library, onlyApp = app }) =>
        isAvailable(name) && onlyApp === app && (libraries?.includes(library) ?? true),
    );
  const ours = subjects.filter(
    ({ name, library }) => library === 'fleetws' && (chosen ?? DEFAULT_SUBJECTS).includes(name),
  );
  const twins = ours.slice(0, hasTwin ? 1 : 0).map((subject) => ({
    ...subject,
    name: TWIN,
    label: `${subject.label}, again`,
    original: subject.name,
  }));
  const older = commits.flatMap(({ commit, checkout }) =>
    ours.map((subject) => ({
      ...subject,
      name: `${subject.name}@${commit}`,
      label: `${subject.label} at ${commit}`,
      original: subject.name,
      commit,
      settings: { ...subject.settings, checkout },
    })),
  );
  return [...subjects, ...twins, ...older];
}
