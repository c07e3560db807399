import { createRequire } from 'node:module';
import { onTestFinished } from 'vitest';

const resolveFrom = (path) => createRequire(new URL(path, import.meta.url)).resolve('ioredis');

/** The main files of the oldest supported ioredis, and of the one that the other tests use. */
export const VERSIONS = { 5.4: resolveFrom('./'), 6: resolveFrom('../../') };

/** Makes `version` the ioredis that the adapter loads, until the test ends, and returns it. */
export function useVersion(version) {
  const require = createRequire(import.meta.url);
  for (const each of Object.values(VERSIONS)) require(each);
  const original = require.cache[VERSIONS[6]];
  require.cache[VERSIONS[6]] = require.cache[VERSIONS[version]];
  onTestFinished(() => {
    require.cache[VERSIONS[6]] = original;
  });
  return require(VERSIONS[version]);
}
