// Starts the processes of a trial on loopback. `start` comes from `withChildren`.

import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { inBench } from './paths.mjs';
import { inheritedEnv } from './processes.mjs';

export const HOST = '127.0.0.1';

/** Loads a peer when it is needed, which is after `prepare` has installed it. */
export const load = createRequire(inBench('package.json'));

export async function waitFor(what, isDone, seconds = 10) {
  for (const deadline = Date.now() + seconds * 1e3; !(await isDone()); await sleep(20)) {
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`);
  }
}

export async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

let scratch;

/** For configuration, and for a Redis replica, which writes to disk even if it is to save nothing. */
export function scratchFolder() {
  if (!scratch) {
    scratch = mkdtempSync(join(tmpdir(), 'fleetws-bench-'));
    process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));
  }
  return scratch;
}

/** A Redis without persistence. */
export async function startRedis(start, core) {
  const port = await freePort();
  const options = {
    port,
    bind: HOST,
    save: '',
    dir: scratchFolder(),
    dbfilename: `${port}.rdb`,
    logfile: '/dev/null',
    'repl-diskless-sync-delay': 0,
  };
  const flags = Object.entries(options).flatMap(([name, value]) => [`--${name}`, value]);
  const command = ['redis-server', ...flags];
  const child = start({ name: 'Redis', core, command, ignoresInput: true });

  async function call(...words) {
    const { Redis } = load('ioredis');
    const client = new Redis(port, HOST, { retryStrategy: null }).on('error', () => {});
    return client.call(...words).finally(() => client.disconnect());
  }
  await waitFor('redis-server to start', () => call('ping').catch(() => false));
  return { child, port, call };
}

/** One of the servers in programs/chat-*.mjs. */
export async function startChat(start, core, program, { redisPort, ...settings }) {
  const redisUrl = redisPort && `redis://${HOST}:${redisPort}`;
  const child = start({
    name: 'server',
    core,
    command: [
      process.execPath,
      inBench('programs', `chat-${program}.mjs`),
      JSON.stringify({ redisUrl, ...settings }),
    ],
    env: { ...inheritedEnv, FLEETWS_ENGINE: 'native' },
  });
  return { child, ...(await child.receive()) };
}
