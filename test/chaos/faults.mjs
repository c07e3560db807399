// Each fault resolves when it is over. It gets the fleet, and its own source of chance.
import { setTimeout as sleep } from 'node:timers/promises';
import { OF_LOGINS } from './login-faults.mjs';

export const isSubscriber = (link) => link.isSubscriber;
const isPublisher = (link) => !link.isSubscriber;

/** One, or now and then all. */
function some(items, chance) {
  return chance.between(0, 3) === 0 ? items : [chance.pick(items)];
}

const toClients = ({ networks }, chance) => some(networks, chance);

/** Half of the time, the worker's link is among them. */
function toRedis({ servers, worker }, chance) {
  const processes = [...some(servers, chance), ...chance.pick([[], [worker]])];
  return processes.map((each) => each.toRedis);
}

function cut(proxiesOf, matches) {
  return async (fleet, chance) => {
    const mends = proxiesOf(fleet, chance).map((proxy) => proxy.impair(['cut'], matches));
    await sleep(chance.pick([0, 100, 500, 1200]));
    for (const mend of mends) mend();
  };
}

/** It may be too short for a heartbeat to notice. What was held back then arrives late, or never. */
function hold(effects, proxiesOf, matches) {
  return async (fleet, chance) => {
    const proxies = proxiesOf(fleet, chance);
    const mends = proxies.map((proxy) => proxy.impair(effects, matches));
    await sleep(chance.between(300, 2000));
    if (chance.between(0, 1)) for (const proxy of proxies) proxy.impair(['cut'], matches)();
    for (const mend of mends) mend();
  };
}

/**
 * Servers miss messages, and may notice by those that follow. Then the link breaks, as it does
 * whenever Redis drops a subscriber's messages: a server relies on a subscription that holds.
 */
async function deafen(fleet, chance) {
  const proxies = toRedis(fleet, chance);
  const mends = proxies.map((proxy) => proxy.impair(['deaf']));
  await sleep(chance.between(300, 1700));
  for (const mend of mends) mend();
  await sleep(chance.pick([0, 300]));
  for (const proxy of proxies) proxy.impair(['cut'], isSubscriber)();
}

/** What the worker has under way when it is killed may still reach Redis, behind its successor's. */
async function killWorker({ worker }, chance) {
  const links = new Set(worker.toRedis.links);
  const mend = worker.toRedis.impair([chance.pick(['up', 'down'])], (link) => links.has(link));
  await sleep(chance.between(0, 400));
  await worker.restart('SIGKILL', downtime(chance));
  await sleep(chance.between(0, 200));
  mend();
}

const downtime = (chance) => () => sleep(chance.between(0, 600));

/** Redis keeps all that it has, so these excuse no gap in a long history. */
export const HARMLESS = {
  'cut-clients': cut(toClients),
  'silence-clients': hold(['up', 'down'], toClients),
  'silence-replies': hold(['down'], toClients),
  'cut-redis': cut(toRedis),
  'silence-redis': hold(['up', 'down'], toRedis),
  'silence-redis-replies': hold(['down'], toRedis, isPublisher),
  'cut-subscriber': cut(toRedis, isSubscriber),
  'silence-subscriber': hold(['up', 'down'], toRedis, isSubscriber),
  'deafen-subscriber': deafen,
  'kill-server': ({ servers }, chance) => chance.pick(servers).restart('SIGKILL', downtime(chance)),
  'kill-all-servers': ({ servers }) =>
    Promise.all(servers.map((server) => server.restart('SIGKILL', () => {}))),
  'kill-worker': killWorker,
  'shut-down-server': ({ servers }, chance) =>
    chance.pick(servers).restart('SIGTERM', downtime(chance)),
  'freeze-server': ({ servers }, chance) =>
    chance.pick(servers).freeze(() => sleep(chance.between(300, 2000))),
};

/** Redis loses data, or its replication id changes, after which nobody can tell that it has not. */
export const LOSSY = {
  flush: ({ redis }) => redis.primary.call('flushall'),
  restart: ({ redis }, chance) => redis.restart(false, downtime(chance)),
  async 'restart-from-snapshot'({ redis }, chance) {
    await redis.primary.call('save');
    await sleep(chance.between(200, 800));
    await redis.restart(true, downtime(chance));
  },
  failover: ({ redis }, chance) => redis.failOver(downtime(chance)),
  async 'lagging-failover'({ redis }, chance) {
    const catchUp = redis.replication.impair(['down']);
    await sleep(chance.between(200, 800));
    await redis.failOver(async () => {
      redis.replication.impair(['cut'])();
      catchUp();
      await downtime(chance)();
    });
  },
  switchover: ({ redis }) => redis.switchOver(),
};

/** The gaps that a loss may give each client. A restarted Redis changes its id again for its first replica. */
export const gapsOf = (name) => (name.startsWith('restart') ? 2 : 1);

/** Whether a loss may undo an erasure. One that leaves Redis empty brings no message back. */
export const rollsBack = (name) => !['flush', 'restart'].includes(name);

/** No server hears the last messages of a round. It is applied once all else is quiet. */
export const LAST_UNHEARD = 'last-unheard';

export const FAULT_NAMES = [...Object.keys({ ...HARMLESS, ...OF_LOGINS, ...LOSSY }), LAST_UNHEARD];
