// `npm run test:prebuild`: tests that need no other program, on the addon in prebuilds/. They run
// with each of this system's transports forced, so one that the prebuild cannot give fails them.
import { defineConfig } from 'vitest/config';
import { OWN_PREBUILD } from '../../scripts/prebuild-names.js';
import { currentPrebuilds } from '../../scripts/prebuild-stamps.js';
import { shared } from '../../vitest.config.mts';

if (!currentPrebuilds().includes(OWN_PREBUILD)) {
  throw new Error(`prebuilds/${OWN_PREBUILD} is missing or stale. Run \`npm run prebuild\`.`);
}

const TRANSPORTS = process.platform === 'linux' ? ['stream', 'epoll', 'uring'] : ['stream'];
const ONCE = 'test/{engine,frames,protocol}/*.once.test.mts';
const ON_EACH_TRANSPORT = [
  'test/{frames,protocol}/*.test.mts',
  'test/peers/{undici,ws}.test.mts',
  // Loading proves only that a transport exists. These show that ws:// and wss:// take it.
  'test/transport/forced-path.test.mts',
];

function project(name, files, forced) {
  const env = { PREBUILDS_ONLY: '1', FLEETWS_ENGINE: 'native', ...forced };
  return { test: { ...shared, name, env, ...files } };
}

export default defineConfig({
  test: {
    projects: [
      ...TRANSPORTS.map((name) =>
        project(name, { include: ON_EACH_TRANSPORT, exclude: [ONCE] }, { FLEETWS_IO: name }),
      ),
      project('once', { include: [ONCE] }),
    ],
  },
});
