// What topics cost while nobody says anything.

import { setTimeout as sleep } from 'node:timers/promises';
import { inBench } from '../lib/paths.mjs';
import { inheritedEnv, withChildren } from '../lib/processes.mjs';
import { HOST, startRedis } from '../lib/servers.mjs';
import { formatTable } from '../lib/table.mjs';

const TOPICS = 10_000;
/** Each history's head is renewed once in this time. */
const SECONDS = 90;
const SETTLE_SECONDS = 5;

async function measureOne(start, { subject, load }, hasPresence) {
  const redis = await startRedis(start, load);
  const settings = { redisUrl: `redis://${HOST}:${redis.port}`, topics: TOPICS, hasPresence };
  const program = inBench('programs', 'quiet-topics.mjs');
  const command = [process.execPath, program, JSON.stringify(settings)];
  const server = start({ name: 'server', core: subject, command, env: inheritedEnv });

  async function sample() {
    const { seconds } = await server.request();
    const info = await redis.call('info');
    const field = (name) => Number(info.match(`${name}:([\\d.]+)`)[1]);
    const redisSeconds = field('used_cpu_sys') + field('used_cpu_user');
    return [field('total_commands_processed'), seconds, redisSeconds];
  }
  await sample();
  await sleep(SETTLE_SECONDS * 1000);
  const before = await sample();
  await sleep(SECONDS * 1000);
  const [commands, ...cpu] = (await sample()).map((value, at) => (value - before[at]) / SECONDS);
  return [
    hasPresence ? 'history and presence' : 'history',
    (commands / TOPICS).toFixed(2),
    ...cpu.map((share) => `${(100 * share).toFixed(1)}%`),
  ];
}

export async function measureQuiet({ cores }) {
  const rows = await withChildren((start) =>
    Promise.all([false, true].map((hasPresence) => measureOne(start, cores, hasPresence))),
  );
  const head = ['topics with', 'commands a second for each', 'server CPU', 'Redis CPU'];
  return `10,000 quiet topics on one server\n${formatTable([head, ...rows])}`;
}
