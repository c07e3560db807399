// A crowd resumes one topic on a server that has just started, and has never seen that topic.

import { withChildren } from '../lib/processes.mjs';
import { HOST, load, startChat, startRedis } from '../lib/servers.mjs';
import { formatFigure, formatTable } from '../lib/table.mjs';
import { applyLoad } from '../lib/trials.mjs';

const CLIENTS = 10_000;
const HISTORY_SIZE = 1000;

/** Clients are spread evenly between one message behind and this many. */
const DEPTHS = [10, 100, 999];

/** Fills the history through a server that is then killed. Gives the positions, newest first. */
async function fillHistory(start, core, settings) {
  const { child, port } = await startChat(start, core, 'topic', {
    ...settings,
    prefill: HISTORY_SIZE,
  });
  const { RpcClient } = load('../dist/rpc/index.js');
  const client = new RpcClient(`ws://${HOST}:${port}`);
  const positions = [];
  const topic = client.join('room', 'all', { last: HISTORY_SIZE });
  topic.on('message', (_, position) => positions.unshift(position));
  await topic.ready.finally(() => client.close());
  child.kill();
  return positions;
}

function runTrial(depth, { cores }) {
  return withChildren(async (start) => {
    const redis = await startRedis(start, cores.subject);
    const settings = { historySize: HISTORY_SIZE, redisPort: redis.port };
    const positions = (await fillHistory(start, cores.subject, settings)).slice(1, depth + 1);
    const { port, pid } = await startChat(start, cores.subject, 'topic', settings);
    await redis.call('config', 'resetstat');

    const crowd = { scenario: 'resume', connections: CLIENTS, head: HISTORY_SIZE, positions };
    const trial = { cores, warmup: 0, seconds: 0, workload: { load: crowd } };
    const figures = await applyLoad(start, trial, { port, pid });

    // Redis also counts the commands that scripts run.
    const stats = await redis.call('info', 'commandstats');
    const calls = (command) => Number(stats.match(`cmdstat_${command}:calls=(\\d+)`)?.[1] ?? 0);
    const reads = calls('xrange');
    return { ...figures, reads, scripts: calls('evalsha') };
  });
}

export async function measureResume(options) {
  const rows = [];
  for (const depth of DEPTHS) {
    const trials = [];
    for (let i = 0; i < options.rounds; i++) trials.push(await runTrial(depth, options));
    const range = (key, format) => {
      const values = trials.map((trial) => trial[key]);
      return [...new Set([Math.min(...values), Math.max(...values)].map(format))].join('–');
    };
    rows.push([
      `1 to ${depth}`,
      range('messages', (count) => count.toLocaleString('en-US')),
      range('reads', String),
      range('scripts', String),
      `${range('elapsed', (micros) => (micros / 1e6).toFixed(1))} s`,
      range('subjectBusy', (share) => formatFigure('subjectBusy', share)),
      range('rss', (bytes) => formatFigure('rss', bytes)),
    ]);
  }
  const head = [
    'messages behind',
    'replayed',
    'history reads',
    'scripts run',
    'all caught up after',
    'CPU',
    'RSS',
  ];
  return `10,000 clients resume one topic on a fresh server\n${formatTable([head, ...rows])}`;
}
