import { createRequire } from 'node:module';

const resolveFrom = (path) => createRequire(new URL(path, import.meta.url)).resolve('ioredis');

/** The main files of the oldest supported ioredis, and of the one that the other tests use. */
export const VERSIONS = { 5.4: resolveFrom('./'), 6: resolveFrom('../../') };
